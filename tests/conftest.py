import math
import os
import subprocess

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from hypothesis import settings

import tuner
from tests.support import CAMPAIGNS, PICOSAT_GAINS, ROOT
from tuner.export.numbers import Storage
from tuner.export.write import export
from tuner.kernel import fusion

settings.register_profile("quick", max_examples=40, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")
fusion.WORTH_COMPILING_S = math.inf  # no test flies for long enough to gain by it


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def flight_code(tmp_path_factory):
    """The picosat's exported header, and the C example built against it as a library and as a board."""
    folder = tmp_path_factory.mktemp("flight")
    short = {"phases.nadir.duration": "1 h", "phases.nadir.steady_after": "10 min"}
    mission = tuner.load(CAMPAIGNS / "picosat.toml", short)
    results = tuner.simulate(mission, phases="nadir", gains={"nadir": PICOSAT_GAINS}, out=folder / "built-in")
    export(results, "c", folder / "adcs_gains.h", storage=Storage("double"))
    gcc = [
        "gcc",
        "-std=c99",
        "-O2",
        "-Wall",
        "-Wextra",
        "-pedantic",
        "-Werror",
        f"-I{folder}",
        f"-I{ROOT / 'tuner' / 'plugin'}",
    ]
    law = CAMPAIGNS / "laws" / "magnetic_pd.c"
    subprocess.run([*gcc, "-shared", "-fPIC", law, "-o", folder / "magnetic_pd.so"], check=True)
    subprocess.run([*gcc, law, law.with_name("board_main.c"), "-o", folder / "board"], check=True)
    return folder, mission, results
