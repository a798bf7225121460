"""Real ``dask scheduler`` and ``dask worker`` processes on loopback, started by deploy/start.sh."""

import asyncio
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import dask
from distributed import Worker
from distributed.utils import get_mp_context

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent
ENVIRONMENT = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return found


def hdfe(*arguments, **options):
    return subprocess.run([BIN / "hdfe", *map(str, arguments)], capture_output=True, text=True, timeout=120, **options)


def _work(address, name, folder, environment):
    async def work():
        options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(folder)}
        async with Worker(address, nthreads=1, memory_limit="3GB", name=name, dashboard=False, **options) as worker:
            await worker.finished()

    os.chdir(folder)
    os.environ |= environment
    dask.config.refresh()
    asyncio.run(work())


class Machines:
    """Workers have no nanny, so each is one process that a test can kill by its id."""

    def __init__(self, folder, **settings):
        self.folder, self.port, self.processes = folder, free_port(), {}
        self.environment = ENVIRONMENT | {"HDFE_PORT": str(self.port), "HDFE_SCRATCH": str(folder)} | settings
        self.address = f"{'tls' if 'HDFE_CERTIFICATES' in settings else 'tcp'}://127.0.0.1:{self.port}"
        self._start("scheduler", ["scheduler", "--dashboard-address", "127.0.0.1:0"], {})

    def add_worker(self, **settings):
        name = f"worker-{len(self.processes)}"
        self._start(
            name,
            ["workers", "127.0.0.1", "--no-nanny", "--nthreads", "1", "--memory-limit", "3GB", "--name", name],
            settings,
        )
        return name

    def fork_worker(self):
        """Like `add_worker`, but at once."""
        name = f"worker-{len(self.processes)}"
        self.processes[name] = get_mp_context().Process(
            target=_work, args=(self.address, name, self.folder, self.environment)
        )
        self.processes[name].start()
        return name

    def kill(self, name):
        (process := self.processes[name]).kill()
        process.wait() if isinstance(process, subprocess.Popen) else process.join()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for name in self.processes:
            self.kill(name)

    def _start(self, name, arguments, settings):
        with (self.folder / f"{name}.log").open("w") as log:
            command, environment = [ROOT / "deploy" / "start.sh", *arguments], self.environment | settings
            self.processes[name] = subprocess.Popen(command, env=environment, cwd=self.folder, stdout=log, stderr=log)
