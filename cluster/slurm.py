"""Runs one tuner command on SLURM, with the scheduler here and the workers in jobs.

source keys/tls.env
python cluster/slurm.py --jobs 4 --cores 32 --queue compute -- run picosat.toml
"""

import argparse
import os
import subprocess
import sys

from dask_jobqueue import SLURMCluster
from distributed import Security


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--cores", type=int, default=8, help="in each job, with one worker to a core")
    parser.add_argument("--queue")
    parser.add_argument("--account")
    parser.add_argument("--walltime", default="01:00:00")
    parser.add_argument("--host", help="this machine's address as the nodes see it")
    parser.add_argument("command", nargs="+", help="the arguments of tuner, after --")
    options = parser.parse_args()
    security = Security()
    if not (security.require_encryption and security.tls_worker_key):
        parser.error("TLS is not set up; run cluster/make-keys.sh, then: source keys/tls.env")
    with SLURMCluster(
        n_workers=options.jobs * options.cores,
        cores=options.cores,
        processes=options.cores,
        memory=f"{options.cores}GB",
        queue=options.queue,
        account=options.account,
        walltime=options.walltime,
        security=security,
        protocol="tls://",
        log_directory="slurm-logs",
        scheduler_options={"host": options.host, "dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
    ) as cluster:
        patient = {"TUNER_WAIT_S": "86400", **os.environ}  # jobs may queue for long
        return subprocess.call(
            [sys.executable, "-m", "tuner", *options.command, "--scheduler", cluster.scheduler_address],
            env=patient,
        )


if __name__ == "__main__":
    sys.exit(main())
