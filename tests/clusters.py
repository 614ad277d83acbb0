"""A real Dask scheduler and workers on loopback, each in a folder of its own."""

import contextlib
import json
import os
import subprocess
import sys

from helpers import started, wait_for

LOOPBACK = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]


class Cluster(contextlib.ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.started = folder, 0

    def _start(self, *arguments, **environment):
        self.started += 1
        (home := self.folder / f"dask-{self.started}").mkdir()
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        command = [sys.executable, "-m", "dask", *arguments, *LOOPBACK]
        environment = os.environ | {"TMPDIR": str(home)} | environment
        return self.enter_context(started(*command, cwd=home, env=environment, **quiet))

    def start_scheduler(self):
        file = self.folder / f"scheduler-{self.started}.json"
        self.scheduler = self._start("scheduler", "--port=0", f"--scheduler-file={file}")
        wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        self.address = json.loads(file.read_text())["address"]
        self.flag = f"--scheduler={self.address}"

    def start_worker(self, *options, **environment):
        return self._start(
            "worker", self.address, "--nthreads=1", "--no-nanny", *options, **environment
        )

    def wait_for_workers(self, count):
        import distributed

        with distributed.Client(self.address, set_as_default=False) as client:
            client.wait_for_workers(count, timeout=120)
