"""That a mission pays nothing for the features that it does not use."""

import json
import subprocess
import sys
from pathlib import Path

from tests.benchmarks.speed import unpacked_release
from tests.flight_code.tools import STARTER_GAINS
from tests.support import ROOT, environment
from tests.validation.page import table

HEADING = "### A mission that uses none of this"
RELEASE = "e9773b0"
CASES = {"1u": 2000, "picosat": 48, "sun-safe": 200, "imager": 600}
_TIMING = """
import json, sys, tempfile, time, tuner
mission, gains, cases = tuner.load(sys.argv[1]), json.loads(sys.argv[2]), int(sys.argv[3])
times_s = []
for _ in range(3):
    with tempfile.TemporaryDirectory() as out:
        began_s = time.process_time()
        tuner.montecarlo(mission, gains=gains, cases=cases, workers=1, out=out)
        times_s.append(time.process_time() - began_s)
print(min(times_s))
"""


def campaign_s(code, mission, name):
    words = [sys.executable, "-c", _TIMING, mission, json.dumps(STARTER_GAINS[name]), str(CASES[name])]
    done = subprocess.run(
        words, env=environment(PYTHONPATH=str(code)), capture_output=True, text=True, check=False
    )
    assert not done.returncode, done.stderr
    return float(done.stdout)


def text():
    rows = []
    with unpacked_release(RELEASE) as old:
        for name, cases in CASES.items():
            mission = Path(old, "campaigns", f"{name}.toml")
            turns_s = [[campaign_s(code, mission, name) for code in (old, ROOT)] for _ in range(2)]
            before_s, now_s = map(min, zip(*turns_s, strict=True))
            rows.append([name, cases, f"{before_s:.2f}", f"{now_s:.2f}", f"{now_s / before_s:.2f}"])
    return f"""These campaigns have no site, battery, cone or requirement with `during`. Each runs on one core, in turn by this code and by release {RELEASE}, which has none of those features. It also lacks some metrics that these campaigns now measure, and the ratio includes their cost. The processor time is the least of six runs.

{table(["starter", "cases", "release, s", "now, s", "ratio"], rows)}"""
