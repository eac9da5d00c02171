"""The `shred-edge` command as a process of its own."""

import csv
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from testkit.factories.bench_bundle import bench_bundle
from testkit.infrastructure.devices import TIMEOUT_S, until


class Running:
    """A `shred-edge` process with these arguments. As a context manager, it kills the process on exit."""

    def __init__(self, *arguments):
        self.command = [sys.executable, "-m", "shred_edge", *map(str, arguments)]

    def __enter__(self):
        self._log = tempfile.NamedTemporaryFile()
        self.process = subprocess.Popen(self.command, stdout=subprocess.PIPE, stderr=self._log, text=True)
        return self

    def __exit__(self, *exception):
        self.process.kill()
        self.process.communicate()
        print(self.log, file=sys.stderr)  # for pytest to show if the test fails
        self._log.close()

    @property
    def log(self):
        return Path(self._log.name).read_text(encoding="utf-8")

    def await_log(self, text):
        """Wait until the process has written this text to stderr."""
        until(lambda: text in self.log or self.process.poll() is not None)
        assert text in self.log

    def interrupt(self, status=0):
        """Stop the process as Ctrl-C does, check its exit status, and return its stdout."""
        self.process.send_signal(signal.SIGINT)
        output, _ = self.process.communicate(timeout=TIMEOUT_S)
        assert self.process.returncode == status
        return output


class Controlling(Running):
    """`shred-edge run` on the bench bundle, with a CSV record. Entering waits until it is running."""

    def __init__(self, rig):
        self.record = rig.with_name("record.csv")
        super().__init__("run", bench_bundle(), "--rig", rig, "--record", self.record)

    def __enter__(self):
        super().__enter__()
        try:
            self.await_log("Running")
        except BaseException:
            self.__exit__()
            raise
        return self

    def rows(self):
        """Stop the run, and return the rows of its record."""
        self.interrupt()
        with self.record.open(encoding="utf-8") as file:
            return list(csv.DictReader(file))
