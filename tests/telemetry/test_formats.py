"""JSON records, nested Parquet, workbooks and packed files give the channels that a CSV file would."""

import gzip
import json
import zipfile
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest

from tuner.environment.clock import to_epoch_s
from tuner.errors import InputError
from tuner.telemetry import json_records, workbook
from tuner.telemetry.files import log_files, open_tables
from tuner.telemetry.log import read_log

START = datetime(2027, 3, 1, 23, 59, 55)
TIME_S = 0.25 * np.arange(40)
MOMENTS = [START + timedelta(seconds=t) for t in TIME_S]
RATES_DEG_S = (np.array([1.0, -2.0, 3.0]) + np.outer(TIME_S, [0.125, 0.25, -0.0625])).tolist()
SAMPLES = [(f"{moment.isoformat()}Z", rate) for moment, rate in zip(MOMENTS, RATES_DEG_S, strict=True)]
IN_DEGREES = {"rate": "in deg/s"}


def xyz(rate):
    return dict(zip("xyz", rate, strict=True))


def assert_rates(log, rows=slice(None), dated=True):
    assert log.channels["rate"].time_s == pytest.approx(TIME_S[rows], abs=1e-5)
    assert np.degrees(log.channels["rate"].values) == pytest.approx(np.array(RATES_DEG_S)[rows])
    assert log.epoch_s == (to_epoch_s(START) if dated else None)


def read(text, columns=None, name="log.jsonl"):
    Path(name).write_text(text)
    return read_log([Path(name)], columns or {})


LAYOUTS = {
    "objects": lambda t, w: [{"header": {"time": t}, "adcs": {"gyro": xyz(w) | {"unit": "deg/s"}}}],
    "arrays": lambda t, w: [{"time": t, "gyro": w, "image": [0] * 100, "note": None}],
    "other keys": lambda t, w: [{"time": t, "gyro": w}, {"time": t, "volts": 8}],
    "kinds": lambda t, w: [{"time": t, "type": "gyro"} | xyz(w), {"time": t, "type": "sun"} | xyz([1, 0, 0])],
    "long": lambda t, w: [{"time": t, "name": f"gyro_{axis}", "value": v} for axis, v in xyz(w).items()],
    "long by sensor": lambda t, w: [
        {"time": t, "sensor": sensor, "axis": axis, "value": value}
        for sensor, values in (("sun", [1, 0, 0]), ("gyro", w))
        for axis, value in xyz(values).items()
    ],
    "long and mixed": lambda t, w: [
        {"time": t, "name": "gyro", "value": w},
        {"time": t, "name": "mode", "value": "SAFE"},
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("batch_records", [17, 5000])
@pytest.mark.parametrize("form", ["lines", "array", "member"])
def test_json_records(layout, batch_records, form, monkeypatch):
    monkeypatch.setattr(json_records, "_BATCH_RECORDS", batch_records)
    records = [record for sample in SAMPLES for record in LAYOUTS[layout](*sample)]
    text = {
        "lines": "\n".join(map(json.dumps, records)),
        "array": json.dumps(records, indent=1),
        "member": json.dumps({"pass": 3, "data": records}),
    }[form]
    assert_rates(read(text, {} if layout == "objects" else IN_DEGREES, "log.txt"))


@pytest.mark.parametrize("between", ["\n", ",\n"])
def test_a_cut_last_record_is_counted(between):
    text = "[" * (between != "\n") + between.join(json.dumps({"time": t, "gyro": w}) for t, w in SAMPLES)
    log = read(text[:-4], IN_DEGREES)
    assert_rates(log, slice(39))
    assert log.dropped == ["log.jsonl: 1 cut line"]


def test_a_null_in_an_array_moves_no_other_number():
    records = [
        {"time": t, "gyro": [None if at == 0 else x, y, z]} for at, (t, (x, y, z)) in enumerate(SAMPLES)
    ]
    rate = read("\n".join(map(json.dumps, records)), IN_DEGREES).channels["rate"]
    assert np.degrees(rate.values) == pytest.approx(np.array(RATES_DEG_S[1:]))


def test_a_unit_may_change_between_records():
    records = [{"time": t, "gyro": xyz(w) | {"unit": "deg/s"}} for t, w in SAMPLES[:20]]
    records += [{"time": t, "gyro": xyz(np.radians(w)) | {"unit": "rad/s"}} for t, w in SAMPLES[20:]]
    assert_rates(read("\n".join(map(json.dumps, records))))


def test_a_date_stays_a_date_beside_its_time_of_day():
    records = [{"date": t[:10], "time": t[11:], "gyro": w} for t, w in SAMPLES]
    assert_rates(read("\n".join(map(json.dumps, records)), IN_DEGREES))


def test_json_that_is_no_list_of_records_is_refused():
    records = [{"time": t, "gyro": w} for t, w in SAMPLES]
    with pytest.raises(InputError, match="export it as JSON Lines"):
        read(json.dumps({"first": records, "second": records}))
    with pytest.raises(InputError, match="different keys"):
        read("\n".join(json.dumps({f"key{at}": 1}) for at in range(6000)))


def test_nested_parquet_is_flattened():
    records = [{"time": t, "adcs": {"gyro": w if at != 5 else w[:2]}} for at, (t, w) in enumerate(SAMPLES)]
    pyarrow.parquet.write_table(pa.Table.from_pylist(records), "log.bin")
    assert_rates(read_log([Path("log.bin")], IN_DEGREES), np.arange(40) != 5)


CSV = "time,gyro_x,gyro_y,gyro_z\n" + "".join(f"{t},{x},{y},{z}\n" for t, (x, y, z) in SAMPLES)


def test_a_gzipped_log_is_read_and_a_cut_one_refused():
    Path("log.csv.gz").write_bytes(gzip.compress(CSV.encode()))
    assert_rates(read_log([Path()], IN_DEGREES))
    Path("log.csv.gz").write_bytes(gzip.compress(CSV.encode())[:-20])
    with pytest.raises(InputError, match=r"log\.csv\.gz: cannot unpack"):
        read_log([Path()])


def test_a_folder_offers_known_suffixes_and_the_files_that_are_wanted():
    for name in ("a.aem", "b.A", "c.ndjson", "d.xlsx", "~$d.xlsx", "e.42", "f.out", "g.xml"):
        Path(name).touch()
    assert [path.stem for path in log_files([Path()])] == list("abcde")
    assert [path.stem for path in log_files([Path()], ["f.out", ""])] == list("abcdef")
    assert log_files([Path("d.xlsx"), Path("~$d.xlsx")]) == [Path("d.xlsx")]


@pytest.mark.parametrize("header", [[], ["time (s)"]])
def test_one_column_of_numbers_is_a_table(header):
    Path("time.42").write_text("\n".join([*header, *(f"{t:.6f}" for t in TIME_S)]))
    (table,) = open_tables(Path("time.42"))
    assert (table.header, table.numbers(0).tolist()) == (header, TIME_S.tolist())


def cell_xml(place, value):
    if isinstance(value, datetime):
        return f'<c r="{place}" s="1"><v>{(value - datetime(1899, 12, 30)) / timedelta(1)!r}</v></c>'
    if isinstance(value, timedelta):  # a time of day
        return f'<c r="{place}" s="2"><v>{value / timedelta(1)!r}</v></c>'
    if value == "#N/A":
        return f'<c r="{place}" t="e"><v>#N/A</v></c>'
    if isinstance(value, str):
        return f'<c r="{place}" t="inlineStr"><is><t>{value}</t></is></c>'
    return "" if value is None else f'<c r="{place}"><v>{value}</v></c>'


def write_workbook(name, sheets, before="", after=""):
    """Writes the few parts of an .xlsx file that a reader needs."""
    relation = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    with zipfile.ZipFile(name, "w") as book:
        listed = related = ""
        for at, (title, rows) in enumerate(sheets.items(), 1):
            listed += f'<sheet name="{title}" sheetId="{at}" r:id="r{at}"/>'
            related += (
                f'<Relationship Id="r{at}" Type="{relation}/worksheet" Target="worksheets/sheet{at}.xml"/>'
            )
            data = "".join(
                f'<row r="{n}">{"".join(cell_xml(f"{chr(65 + k)}{n}", v) for k, v in enumerate(row))}</row>'
                for n, row in enumerate(rows, 1)
            )
            sheet = f"<worksheet>{before}<sheetData>{data}{after}</sheetData></worksheet>"
            book.writestr(f"xl/worksheets/sheet{at}.xml", sheet)
        main = f'<Relationship Id="r" Type="{relation}/officeDocument" Target="xl/workbook.xml"/>'
        book.writestr("_rels/.rels", f"<Relationships>{main}</Relationships>")
        book.writestr(
            "xl/workbook.xml", f'<workbook xmlns:r="{relation}"><sheets>{listed}</sheets></workbook>'
        )
        book.writestr("xl/_rels/workbook.xml.rels", f"<Relationships>{related}</Relationships>")
        formats = "".join(f'<xf numFmtId="{number}"/>' for number in (0, 22, 21))
        book.writestr("xl/styles.xml", f"<styleSheet><cellXfs>{formats}</cellXfs></styleSheet>")
    return Path(name)


def test_a_workbook_as_people_keep_it():
    rows = [
        [None, t, x, str(y), z, "pass 12, part 3 of 4"]
        for t, (x, y, z) in zip(MOMENTS, RATES_DEG_S, strict=True)
    ]
    rows[7][2] = "#N/A"
    top = [[], [None, "Pass 12, 1 March"], [], [None, "Time", *"XYZ", "Note"], [None, "UTC", *["deg/s"] * 3]]
    path = write_workbook("book.csv", {"Notes": [["Ask Ann"]], "Empty": [], "Gyro": top + rows})
    assert_rates(read_log([path]), np.arange(40) != 7)
    assert_rates(read_log([path], {"rate": "Gyro:3,4,5"}), np.arange(40) != 7)
    (table,) = open_tables(path)
    assert (table.label, table.lines[0]) == ("Gyro", 6)


def test_cells_of_dates_and_of_times_of_day():
    days = [datetime(*moment.timetuple()[:3]) for moment in MOMENTS]
    rows = [[day, moment - day, *w] for day, moment, w in zip(days, MOMENTS, RATES_DEG_S, strict=True)]
    path = write_workbook("gyro.xlsx", {"Sheet1": [["Date", "Time", *"XYZ"], *rows]})
    assert_rates(read_log([path], IN_DEGREES))


def test_a_workbook_that_is_too_large_or_damaged_is_refused(monkeypatch):
    stray = '<row r="1000000"><c r="XFD1000000"><v>1</v></c></row>'
    with pytest.raises(InputError, match="delete the stray cells"):
        open_tables(write_workbook("a.xlsx", {"A": [[1, 2]]}, '<dimension ref="A1:XFD1000000"/>', stray))
    path = write_workbook("b.xlsx", {"A": RATES_DEG_S})
    Path("c.xlsx").write_bytes(path.read_bytes()[:900])
    with pytest.raises(InputError, match="cannot read it as a workbook"):
        open_tables(Path("c.xlsx"))
    monkeypatch.setattr(workbook, "MAX_LOG_BYTES", 1000)
    with pytest.raises(InputError, match="unpacked, it is over the limit"):
        open_tables(path)
