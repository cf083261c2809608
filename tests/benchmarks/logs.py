"""How the time and the memory of reading a log grow with its size, for each layout.

Each log is read in a process of its own. Its memory is the growth of the peak resident size beyond that of reading
a few hundred rows, and its time is processor time. This needs Linux.
"""

import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from tuner.telemetry.log import read_log

DAY_ROWS = 86_400
RATES = [f"gyro_{axis} (deg/s)" for axis in "xyz"]
FIELDS = [f"mag_{axis} (uT)" for axis in "xyz"]


def tumble(rows):
    """Return a row a second of dates, rates and fields."""
    time_s = np.arange(rows)
    waves = np.sin(np.outer(time_s, [0.05, 0.037, 0.021, 0.11, 0.07, 0.09])) * np.repeat([5, 30], 3)
    noisy = waves + np.random.default_rng(0).normal(0, 0.02, waves.shape)
    log = pd.DataFrame(noisy.round(4), columns=RATES + FIELDS)
    log.insert(
        0, "time", np.datetime_as_string(np.datetime64("2027-03-01", "ms") + 1000 * time_s, timezone="UTC")
    )
    return log


def plain(folder, rows):
    tumble(rows).to_csv(folder / "log.csv", index=False)


def narrow(folder, rows):
    tumble(3 * rows)[RATES].round(2).to_csv(folder / "log.csv", index_label="t (s)")


def narrow_and_damaged(folder, rows):
    narrow(folder, rows)
    lines = (folder / "log.csv").read_text().splitlines(keepends=True)
    for at in range(100, len(lines) - 200, 1000):
        lines[at] = lines[at][:9] + "\n"
        lines[at + 100] *= 2
        lines[at + 200] = lines[at + 200].rpartition(",")[0] + ",nan\n"
    (folder / "log.csv").write_text("".join(lines))


def wide(folder, rows):
    log = tumble(rows // 20)
    others = np.random.default_rng(1).normal(20, 5, (len(log), 300)).round(2)
    log.join(pd.DataFrame(others).add_prefix("temperature_")).to_csv(folder / "log.csv", index=False)


def filled_down(folder, rows):
    log = tumble(rows)
    log[FIELDS] = log[FIELDS].to_numpy()[np.arange(rows) // 4 * 4]
    log.to_csv(folder / "log.csv", index=False)


def file_a_day(folder, rows):
    for day, log in tumble(rows).groupby(np.arange(rows) // DAY_ROWS):
        log.to_csv(folder / f"day-{day}.csv", index=False)


def row_a_value(folder, rows):
    log = tumble(rows // 3).set_index("time").rename_axis(columns="name").stack().rename("value")
    log.to_csv(folder / "log.csv")


def file_a_parameter(folder, rows):
    log = tumble(rows // 3)
    for name in RATES + FIELDS:
        log[["time", name]].to_csv(folder / f"{name.split()[0]}.csv", index=False)


def arrays_in_cells(folder, rows):
    log = tumble(rows).astype(str)
    for name, (x, y, z) in (("gyro (deg/s)", RATES), ("mag (uT)", FIELDS)):
        log[name] = "[" + log.pop(x) + ", " + log.pop(y) + ", " + log.pop(z) + "]"
    log.to_csv(folder / "log.csv", index=False)


def json_lines(folder, rows):
    tumble(rows // 2).to_json(folder / "log.jsonl", orient="records", lines=True)


def terminal(folder, rows):
    x, y, z = (cells for _, cells in tumble(rows)[RATES].astype(str).items())
    lines = "[" + x.index.astype(str) + ".000] Gyro X: " + x + " Y: " + y + " Z: " + z + " dps\n"
    (folder / "log.txt").write_text("".join(lines))


LAYOUTS = (
    plain,
    narrow,
    narrow_and_damaged,
    wide,
    filled_down,
    file_a_day,
    row_a_value,
    file_a_parameter,
    arrays_in_cells,
    json_lines,
    terminal,
)


def peak_bytes():
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def read_once(start_up, folder):
    read_log([Path(start_up)])
    before_bytes = peak_bytes()
    before_s = time.process_time()
    read_log([Path(folder)])
    print(time.process_time() - before_s, peak_bytes() - before_bytes)


def measure(layout, rows):
    """Return a log's bytes, and the seconds and the bytes of memory that reading it takes."""
    with tempfile.TemporaryDirectory() as start_up, tempfile.TemporaryDirectory() as folder:
        layout(Path(start_up), 300)
        layout(Path(folder), rows)
        code = f"from tests.benchmarks.logs import read_once; read_once({start_up!r}, {folder!r})"
        printed = subprocess.run([sys.executable, "-c", code], stdout=subprocess.PIPE, check=True).stdout
        return sum(file.stat().st_size for file in Path(folder).iterdir()), *map(float, printed.split())


def main(names):
    print(
        "| layout | MB | s | time, over a tenth's | memory, over the size |\n| --- | --- | --- | --- | --- |"
    )
    for layout in LAYOUTS:
        if not names or layout.__name__ in names:
            _, tenth_s, _ = measure(layout, DAY_ROWS)
            size, read_s, memory = measure(layout, 10 * DAY_ROWS)
            name = layout.__name__.replace("_", " ")
            print(
                f"| {name} | {size / 1e6:.0f} | {read_s:.1f} | {read_s / tenth_s:.1f} | {memory / size:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:])
