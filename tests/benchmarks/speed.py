"""Speed and memory, as ratios measured in one run: python -m tests.benchmarks.speed [SECTION...]"""

import contextlib
import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its byte code

import numpy as np
import psutil

import tuner
from tests.support import CAMPAIGNS, PICOSAT_GAINS, ROOT, TUNER, environment, gain_table, run_tuner
from tuner.campaign.cases import cases_task
from tuner.execution.dask_pool import DaskPool
from tuner.execution.local_cluster import local_client
from tuner.execution.stream import stream
from tuner.kernel import fusion
from tuner.model.setup import Output, RunOptions
from tuner.results.folder import Parts
from tuner.simulation.batch import Batch
from tuner.simulation.fitness import Pace, race
from tuner.simulation.gains import as_rows
from tuner.simulation.history import simulate_history
from tuner.simulation.sampling import Sample

fusion.WORTH_COMPILING_S = 0.0  # a rate is that of a long job, so the warm-up fuses it
ROUNDS = int(os.environ.get("TUNER_ROUNDS", "7"))
RELEASE = "e9773b0"
ONE_SECOND = {"phases.nadir.control_period": "1 s"}
AS_THE_PEER = ONE_SECOND | {
    "knowledge": {},
    "environment": {
        "gravity": "point-mass",
        "field": "axial-dipole",
        "atmosphere": "exponential",
        "forces": ["drag", "solar-pressure"],
        "torques": ["gravity-gradient", "drag", "solar-pressure"],
    },
}
EVERY_EFFECT = ONE_SECOND | {
    "spacecraft.residual_wander": "10 deg",
    "magnetorquers": {
        "max_dipole": "[0.033, 0.011, 0.011] A m^2",
        "pwm_bits": 10,
        "delay": "20 ms",
        "rise_time": "10 ms",
        "noise": "0.1 %",
        "nonlinearity": "2 %",
        "duty_cycle": 0.9,
    },
    "magnetometer": {
        "noise": "100 nT",
        "bias": "200 nT",
        "scale": 1.01,
        "resolution": "50 nT",
        "delay": "10 ms",
    },
    "knowledge.attitude_drift": "0.5 deg",
}
ONE_ORBIT = {"dispersions": {"initial.attitude": "random"}}
GAINS = [
    word for name, value in PICOSAT_GAINS.items() for word in ("--set", f"phases.nadir.gains.{name}={value}")
]
PICOSAT = [CAMPAIGNS / "picosat.toml", "--phase", "nadir"]


def nadir(overrides):
    return tuner.load(CAMPAIGNS / "picosat.toml", overrides)._scenarios["nadir"]


def speed(work, simulated_s):
    started = time.process_time()
    work()
    return simulated_s / (time.process_time() - started)


def generation(overrides, single=True, sets=95, of=None, gains=PICOSAT_GAINS):
    """Gains scattered about the optimum, none dropped early, on cases whose environment is known."""
    of, random = of or nadir(overrides), np.random.default_rng(0)
    values = {
        name: np.repeat(value, sets, axis=0)
        for name, value in as_rows(gain_table(of, gains)[of.name]).items()
    }
    values |= {name: values[name] * random.lognormal(0, 0.3, values[name].shape) for name in gains}
    batch = Batch(
        of,
        Sample(0, "tuning 0", 0, of.tuning.cases),
        RunOptions(Output.FITNESS, single=single),
        {},
        keep=True,
    )
    race(batch, {name: value[:2] for name, value in values.items()}, Pace.under(np.inf))
    return lambda: speed(
        lambda: race(batch, values, Pace.under(np.inf)), sets * of.tuning.cases * of.phase.duration
    )


def campaign(overrides, count=48):
    of = nadir(overrides)
    return lambda: speed(
        lambda: cases_task(of, Sample(0, "campaign", 0, count), gain_table(of, PICOSAT_GAINS), False),
        count * of.phase.duration,
    )


def single_history():
    of = nadir(ONE_SECOND)
    table = gain_table(of, PICOSAT_GAINS)
    return lambda: speed(
        lambda: simulate_history(of, Sample(0, "nominal"), table["nadir"], table), of.phase.duration
    )


def modes():
    """The picosat's law alone, as a phase's one mode, and beside seven modes that no case enters."""
    own = {"law": "magnetic-pd", "gains": PICOSAT_GAINS}
    phase = {"duration": "10 h", "target": tuner.load(PICOSAT[0])._source["phases"]["nadir"]["target"]}
    works = {}
    for name, flown in {
        "a plain phase": own,
        "one mode": {"modes": {"only": own}},
        "seven more that no case enters": {"modes": dict.fromkeys("abcdefgh", own)},
    }.items():
        of = nadir({"phases.nadir": phase | flown})
        values = {
            key: np.repeat(value, 48, axis=0) for key, value in as_rows(gain_table(of)["nadir"]).items()
        }
        batch = Batch(of, Sample(0, "tuning 0", 0, 4), RunOptions(Output.FITNESS, single=True), {}, keep=True)
        works[name] = functools.partial(speed, functools.partial(race, batch, values, Pace.under(np.inf)), 1)
    rounds = [{name: work() for name, work in works.items()} for _ in range(ROUNDS + 1)][1:]
    print("| a generation of | time, over the plain phase's |\n| --- | --- |")
    for name in works:
        print(
            f"| {name} | {statistics.median(found['a plain phase'] / found[name] for found in rounds):.2f} |"
        )


def printed(*command, **variables):
    return float(
        subprocess.run(
            command, env=environment(**variables), capture_output=True, text=True, check=True
        ).stdout.split()[-1]
    )


@contextlib.contextmanager
def on_one_core():
    cores = psutil.Process().cpu_affinity()
    psutil.Process().cpu_affinity(cores[-1:])
    yield
    psutil.Process().cpu_affinity(cores)


@contextlib.contextmanager
def basilisk_at_hand(module, step_s, duration_s):
    """Yield a function that runs Basilisk at once and on this process's core, whose speed changes within seconds."""
    words = [
        ROOT / ".bench-venv" / "bin" / "python",
        "-m",
        f"tests.benchmarks.{module}",
        str(step_s),
        str(duration_s),
    ]
    with (
        on_one_core(),
        subprocess.Popen(
            words, cwd=ROOT, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        ) as process,
    ):

        def basilisk():
            print(file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield basilisk


def against(basilisk, works):
    """Print each work's rate beside Basilisk's, from the turn that has the median ratio."""
    print("| work, on one core | simulated s per s | Basilisk's | ratio | least to most |")
    print("| --- " * 5 + "|")
    for name, work in works.items():
        work()  # compiles
        turns = np.array([(basilisk(), work()) for _ in range(ROUNDS)] + [(basilisk(), 0)])
        theirs = (turns[:-1, 0] + turns[1:, 0]) / 2
        ours = turns[:-1, 1]
        ratios = ours / theirs
        median = np.argsort(ratios)[ROUNDS // 2]
        print(
            f"| {name} | {ours[median]:,.0f} | {theirs[median]:,.0f} | {ratios[median]:.0f} |"
            f" {ratios.min():.0f} to {ratios.max():.0f} |",
            flush=True,
        )


def peer():
    scalar = "from tests.benchmarks.speed import *; print(generation(ONE_SECOND, False, 16)())"
    works = {
        "tuning, the peer's effects": generation(AS_THE_PEER),
        "tuning, the picosat": generation(ONE_SECOND),
        "tuning, the picosat in double precision": generation(ONE_SECOND, single=False),
        "tuning, the picosat in the scalar form (one lane, double)": lambda: printed(
            sys.executable, "-c", scalar, TUNER_LANES="1"
        ),
        "tuning, every effect on": generation(EVERY_EFFECT, sets=48),
        "campaign, the peer's effects": campaign(AS_THE_PEER),
        "campaign, the picosat": campaign(ONE_SECOND),
        "campaign, every effect on": campaign(EVERY_EFFECT),
        "campaign, the picosat with one orbit for all cases": campaign(ONE_SECOND | ONE_ORBIT),
        "one history": single_history(),
    }
    with basilisk_at_hand("basilisk_peer", 1, 20_000) as basilisk:
        against(basilisk, works)


def wheels():
    imager = tuner.load(CAMPAIGNS / "imager.toml")._scenarios["stare"]
    gains = {"k_p": 0.02, "k_d": 0.3, "k_i": 1e-4, "split": 0.1, "k_des": 1e-3}
    with basilisk_at_hand("basilisk_wheels", 0.25, 2000) as basilisk:
        against(basilisk, {"tuning `imager`": generation({}, of=imager, gains=gains)})


def command(*words, **variables):
    """Wall time in s, and the peak memory of its largest process in MB."""
    with tempfile.TemporaryDirectory() as folder:
        started, peak = time.perf_counter(), 0
        process = psutil.Popen(
            [*TUNER, *map(str, words)],
            cwd=folder,
            env=environment(**variables),
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        family, looks = [process], 0
        while process.poll() is None:
            try:
                family = family if (looks := looks + 1) % 25 else [process, *process.children()]
                peak = max(peak, *(member.memory_info().rss for member in family))
            except psutil.Error:
                family = [process]
            time.sleep(0.02)
        assert process.returncode in (0, 1), words
        return time.perf_counter() - started, peak / 1e6


def show(name, measured, against=None):
    ratio = (
        f"{measured[0] / against[0]:.1f} times the time, {measured[1] / against[1]:.2f} the memory"
        if against
        else ""
    )
    print(f"| {name} | {measured[0]:.3g} | {measured[1]:.0f} | {ratio} |", flush=True)
    return measured


def commands():
    print(
        "| whole command | s | MB in the largest process | against the row above |\n| --- | --- | --- | --- |"
    )
    hundred = ["montecarlo", *PICOSAT, *GAINS]
    show("`--help`", command("--help"))
    with tempfile.TemporaryDirectory() as cache:
        show("100 cases, cold: the first compile included", command(*hundred, TUNER_CACHE_DIR=cache))
        show(
            "100 cases, warm (median of 5)",
            sorted(command(*hundred, TUNER_CACHE_DIR=cache) for _ in range(5))[2],
        )
        show("one history, warm", command("simulate", *PICOSAT, *GAINS, TUNER_CACHE_DIR=cache))


def growth():
    one = ["montecarlo", *PICOSAT, *GAINS, "--workers", 1]
    short, last = [*one, "--set", "phases.nadir.duration=1 h", "--set", "phases.nadir.steady_after=0 s"], None
    for count in (1000, 10_000, 100_000):
        last = show(f"{count:,} cases of 1 h, one core", command(*short, "--cases", count), last)
    day = show("100 cases of 30 h, one core", command(*one))
    show("100 cases of 300 h, one core", command(*one, "--set", "phases.nadir.duration=300 h"), day)


@contextlib.contextmanager
def unpacked_release(commit=RELEASE):
    with tempfile.TemporaryDirectory() as old:
        subprocess.run(f"git archive {commit} | tar -x -C {old}", shell=True, cwd=ROOT, check=True)
        yield old


def processor_s(*words, **variables):
    """Return the processor time that a command takes."""
    with tempfile.TemporaryDirectory() as folder:
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        process = subprocess.Popen(
            [*TUNER, *map(str, words)], cwd=folder, env=environment(**variables), **quiet
        )
        _, process.returncode, usage = os.wait4(process.pid, 0)
    assert process.returncode == 0, words
    return usage.ru_utime + usage.ru_stime


def release(names=("wheel-modes", "picosat-lqr", "sun-safe")):
    """`run` by the last release and by this code. They share one core, so both meet the same changes of its speed."""
    print(f"| `run` on | processor s at {RELEASE} | now | ratio |\n| --- | --- | --- | --- |")
    small = [
        "--set",
        "tuning={population = 8, max_generations = 2, max_runs = 1, validation_cases = 8}",
        "--cases",
        60,
    ]
    with unpacked_release() as old, on_one_core(), ThreadPoolExecutor(1) as thread:
        for name in names:
            words = ["run", CAMPAIGNS / f"{name}.toml", "--workers", 1]
            command(*words, *small, PYTHONPATH=old)  # so that neither compiles its stages
            command(*words, *small)
            then = thread.submit(processor_s, *words, PYTHONPATH=old)
            now_s = []
            while not then.done():
                now_s.append(processor_s(*words))
            mean_s = statistics.mean(now_s[1:] or now_s)  # The first may also fuse its stages.
            print(
                f"| `{name}` | {then.result():.1f} | {mean_s:.1f} | {then.result() / mean_s:.1f} |",
                flush=True,
            )


def starters():
    """`run` on each starter that searches, on all the cores. Its stages are compiled beforehand."""
    print("| `run` on | s | MB in the largest process | |\n| --- | --- | --- | --- |")
    small = [
        "--set",
        "tuning={population = 8, max_generations = 2, max_runs = 1, validation_cases = 8}",
        "--cases",
        8,
    ]
    for name in ("1u", "imager", "wheel-modes", "3u", "picosat-lqr", "sun-safe", "day"):
        command("run", CAMPAIGNS / f"{name}.toml", *small)
        show(f"`{name}`", command("run", CAMPAIGNS / f"{name}.toml"))


def estimates():
    """What `check` expects of each starter's search, beside what it takes."""
    small = [
        "--set",
        "tuning={population = 8, elites = 2, max_generations = 1, max_runs = 1, validation_cases = 2}",
    ]
    for path in sorted(CAMPAIGNS.glob("*.toml")):
        phases = json.loads(run_tuner("check", path, "--json").stdout)["phases"].values()
        if expected_s := sum(phase["expected_tune_s"] for phase in phases):
            command("tune", path, *small)  # so that it does not compile
            taken_s = command("tune", path)[0]
            print(
                f"| `{path.stem}` | {expected_s:.0f} | {taken_s:.0f} | {expected_s / taken_s:.1f} |",
                flush=True,
            )


def fitting():
    """A tumbling 3U's rates, field and commands at 1 Hz."""
    from tests.fitting.logs import as_telemetry

    weak = {
        "phases.detumble.gains.k": 2e3,
        "simulation.record_every": "1 s",
        "phases.detumble.duration": "1 d",
    }
    with tempfile.TemporaryDirectory() as folder:
        flown = tuner.simulate(tuner.load(CAMPAIGNS / "3u.toml", weak), phases="detumble", out=folder)
        day, last = flown.trajectory["detumble"].filter(regex="^(t_s|w_._rad|b_body|m_)"), None
        for days in (1, 10):
            for number in range(days):  # the same day again after a gap, with other noise
                rows = as_telemetry(day, number).assign(t_s=lambda rows, n=number: rows["t_s"] + 86_500 * n)
                rows.to_csv(log := Path(folder, f"{days}.csv"), index=False, mode="a", header=not number)
            keys = ["--estimate", "spacecraft.inertia", "--estimate", "spacecraft.residual_dipole"]
            last = show(f"a fit of {days} d", command("fit", CAMPAIGNS / "3u.toml", log, *keys), last)


def handling(batches=400):
    """What one batch costs the command and the scheduler, which limits how many workers they can feed."""
    of, count = nadir({"phases.nadir.duration": "10 s", "phases.nadir.steady_after": "0 s"}), 128
    table = gain_table(of, PICOSAT_GAINS)
    with local_client(1) as client, tempfile.TemporaryDirectory() as folder:
        pool, parts = DaskPool(client), Parts(Path(folder))

        def call_for(span):
            return cases_task, (of, Sample(0, "campaign", span.start, span.stop), table, False)

        started = time.process_time()
        for span, batch in stream(
            pool, (range(at * count, (at + 1) * count) for at in range(batches)), call_for
        ):
            parts.save(str(span.start), batch)
        print(f"Processor time to handle a batch: {(time.process_time() - started) / batches * 1e3:.1f} ms")


if __name__ == "__main__":
    for section in sys.argv[1:] or (
        "release",
        "starters",
        "peer",
        "wheels",
        "modes",
        "commands",
        "growth",
        "fitting",
        "handling",
        "estimates",
    ):
        globals()[section]()
