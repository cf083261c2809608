"""Real scheduler and worker processes on loopback, each in a folder of its own."""

import contextlib
import json
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import distributed
import pandas as pd
import psutil
import pytest

import tuner
from tests.support import CAMPAIGNS, ROOT, SMALL_SEARCH, SPREAD, TUNER, environment, run_tuner, write_mission

DASK = [sys.executable, "-m", "dask"]
JOB = (
    SPREAD,
    SMALL_SEARCH,
    {
        "law": "my-law",
        "duration": "12 h",
        "gains.k": {"value": 1e5, "search": [1e3, 1e7]},
        "tuning.max_generations": 25,
        "tuning.population": 30,
        "tuning.cases": 8,
        "tuning.max_runs": 2,
    },
)
COMMANDS = {
    "tune": ["tune", "m.toml", "--plugin", "my_law.py"],
    "montecarlo": ["montecarlo", "m.toml", "--plugin", "my_law.py", "--cases", "1200"],
}


def until(condition, patience_s=120):
    deadline = time.monotonic() + patience_s
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


class Cluster:
    def __init__(self, stack, **variables):
        self._stack, self._variables, self.file = (
            stack,
            variables,
            Path(f"scheduler-{time.monotonic_ns()}.json").absolute(),
        )
        protocol = "tls" if variables else "tcp"
        self.scheduler = self._start(
            "scheduler",
            "--host",
            "127.0.0.1",
            "--port",
            "0",
            "--protocol",
            protocol,
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
        )
        until(lambda: self.file.exists() and self.file.read_text().rstrip().endswith("}"))
        self.address = json.loads(self.file.read_text())["address"]

    def _start(self, *words, **variables):
        folder = Path(f"node-{time.monotonic_ns()}")
        folder.mkdir()
        process = subprocess.Popen(
            [*DASK, *words, "--scheduler-file", self.file],
            cwd=folder,
            env=environment(**self._variables, **variables),
            stderr=subprocess.DEVNULL,
        )
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        return process

    def worker(self, name, **variables):
        return self._start(
            "worker",
            "--name",
            name,
            "--host",
            "127.0.0.1",
            "--nthreads",
            "1",
            "--no-nanny",
            "--no-dashboard",
            "--dashboard-address",
            "127.0.0.1:0",
            **variables,
        )


@pytest.fixture
def stack():
    shutil.copy(CAMPAIGNS / "laws" / "my_law.py", ".")
    write_mission(Path("m.toml"), *JOB)
    with contextlib.ExitStack() as stack:
        yield stack


def as_from_a_terminal():
    """A script's background job inherits an ignored SIGINT, and the command honours that."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT])


def start(stack, *words):
    process = subprocess.Popen(
        [*TUNER, *map(str, words), "--out", "out"],
        env=environment(),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=as_from_a_terminal,
    )
    stack.enter_context(process)
    stack.callback(process.kill)
    return process


def parts():
    return {path: path.stat().st_mtime_ns for path in Path("out").rglob("*.npz")}


def midway(process, since=None):
    until(lambda: parts() != (since or {}) or process.poll() is not None)
    assert process.poll() is None, process.stderr.read()


def assert_same_as_a_local_run(command):
    of = tuner.load("m.toml", plugins=["my_law.py"])
    local, remote = (
        tuner.tune(of) if command == "tune" else tuner.montecarlo(of, cases=1200),
        tuner.open_results("out"),
    )
    assert remote.complete
    assert remote.gains == local.gains
    for table in ("generations", "runs") if command == "tune" else ("cases", "bands"):
        pd.testing.assert_frame_equal(
            getattr(remote, table)["p"], getattr(local, table)["p"], check_exact=True
        )


@pytest.mark.parametrize("command", COMMANDS)
def test_a_killed_client_and_then_a_killed_worker_change_nothing(stack, command):
    cluster = Cluster(stack)
    victim, _ = cluster.worker("a"), cluster.worker("b")
    client = start(stack, *COMMANDS[command], "--scheduler", cluster.address)
    midway(client)
    client.kill()
    client.wait()
    client = start(stack, *COMMANDS[command], "--scheduler", cluster.file)
    midway(client, parts())
    victim.kill()
    assert client.wait(200) == 0, client.stderr.read()
    assert_same_as_a_local_run(command)


def test_a_lost_scheduler_is_reported_and_the_job_continues_locally(stack):
    cluster = Cluster(stack)
    cluster.worker("a")
    client = start(stack, *COMMANDS["montecarlo"], "--scheduler", cluster.address)
    midway(client)
    cluster.scheduler.kill()
    assert client.wait(100) == 3
    assert "scheduler was lost" in (said := client.stderr.read())
    assert "Traceback" not in said
    run_tuner(*COMMANDS["montecarlo"], "--out", "out")
    assert_same_as_a_local_run("montecarlo")


def test_no_scheduler_no_workers_and_a_worker_that_differs(stack):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        unreachable = start(
            stack, *COMMANDS["tune"], "--scheduler", f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        )
        cluster = Cluster(stack)
        assert (
            "no workers"
            in run_tuner(*COMMANDS["tune"], "--scheduler", cluster.address, status=3, TUNER_WAIT_S="1").stderr
        )
        shutil.copytree(ROOT / "tuner", "other/tuner", ignore=shutil.ignore_patterns("__pycache__"))
        with open("other/tuner/kernel/constants.py", "a") as file:
            file.write("DAY_S = 1.0\n")
        cluster.worker("odd-one", PYTHONPATH=str(Path("other").absolute()))
        assert (
            "worker odd-one at"
            in run_tuner(*COMMANDS["tune"], "--scheduler", cluster.address, status=3).stderr
        )
        assert unreachable.wait(60) == 3
        assert "cannot connect" in unreachable.stderr.read()


def test_tls_admits_only_a_client_with_a_certificate(stack):
    subprocess.run(["bash", ROOT / "cluster" / "make-keys.sh", "keys"], check=True, capture_output=True)
    exported = subprocess.run(
        ["bash", "-c", ". keys/tls.env && env"], capture_output=True, text=True, check=True
    ).stdout
    secure = dict(line.split("=", 1) for line in exported.splitlines() if line.startswith("DASK_"))
    cluster = Cluster(stack, **secure)
    cluster.worker("a")
    job = ["simulate", "m.toml", "--plugin", "my_law.py", "--scheduler", cluster.address]
    run_tuner(*job, **secure)
    only_the_authority = {name: value for name, value in secure.items() if name.endswith("CA_FILE")}
    assert "cannot connect" in run_tuner(*job, status=3, **only_the_authority).stderr


def test_any_client_from_python_is_used_and_left_open(stack):
    of = tuner.load("m.toml", plugins=["my_law.py"])
    with (
        distributed.Client(
            processes=False, protocol="tcp", n_workers=1, dashboard_address="127.0.0.1:0", host="127.0.0.1"
        ) as client,
        distributed.get_task_stream(client) as tasks,
    ):
        remote = tuner.montecarlo(of, client, cases=20, out="remote")
        assert client.status == "running"
    assert tasks.data
    assert remote.cases["p"].equals(tuner.montecarlo(of, cases=20).cases["p"])


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "kill"])
def test_the_local_cluster_listens_on_loopback_replaces_a_worker_and_ends_with_its_command(stack, how):
    command = start(
        stack, "montecarlo", "m.toml", "--plugin", "my_law.py", "--cases", 100_000, "--workers", 2
    )
    midway(command)
    parent = psutil.Process(command.pid)
    workers = parent.children(recursive=True)
    listening = {
        connection.laddr.ip
        for process in (parent, *workers)
        for connection in process.net_connections()
        if connection.status == "LISTEN"
    }
    assert (len(workers), listening) == (2, {"127.0.0.1"})
    workers[0].kill()
    until(lambda: len(set(parent.children()) - set(workers)) == 1)
    workers = parent.children()
    command.send_signal(how)
    assert command.wait(30) == (130 if how == signal.SIGINT else -how)
    until(
        lambda: all(not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE for worker in workers),
        10,
    )
    assert "Traceback" not in command.stderr.read()


def test_a_script_without_a_main_guard_can_start_the_local_cluster(stack):
    Path("script.py").write_text(
        "import tuner, tuner.execution.choose as choose\nchoose._SMALL_JOB_S = choose._THREADED_JOB_S = 0\nprint('once')\n"
        "tuner.tune(tuner.load('m.toml', plugins=['my_law.py']), workers=2, out='out')\n"
    )
    done = subprocess.run(
        [sys.executable, "script.py"], env=environment(), capture_output=True, text=True, timeout=200
    )
    assert (done.returncode, done.stdout) == (0, "once\n"), done.stderr
    assert_same_as_a_local_run("tune")
