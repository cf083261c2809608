"""One worker process of the local cluster. It ends when its standard input closes, as it does however the command ends."""

import logging
import os
import pickle
import signal
import sys
import threading


def _end_with_parent() -> None:
    while os.read(0, 1):
        pass
    os._exit(0)


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the command's to handle
    try:
        search_path, settings = pickle.load(sys.stdin.buffer)
    except EOFError:
        return
    threading.Thread(target=_end_with_parent, daemon=True).start()
    sys.path[:] = search_path
    logging.disable(logging.CRITICAL)

    import asyncio

    import dask
    import distributed

    async def work() -> None:
        address, security, folder = pickle.loads(settings)
        worker = distributed.Worker(
            address,
            nthreads=1,
            host="127.0.0.1",
            protocol="tls",
            security=security,
            local_directory=folder,
            dashboard=False,
            dashboard_address="127.0.0.1:0",
            memory_limit=0,
            death_timeout=60,
        )
        await (await worker).finished()

    dask.config.set({"distributed.worker.profile.enabled": False, "distributed.worker.http.routes": []})
    asyncio.run(work())


if __name__ == "__main__":
    main()
