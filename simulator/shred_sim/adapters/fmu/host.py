"""The program in which an FMU's native code runs, so that a crash or a hang takes nothing else with it.

It is run by its path, with a folder that holds `model.fmu`. It answers one line of JSON with another:

    {"start": [[type, reference, value], ...], "read": [[type, reference], ...]}  ->  {"values": [...], ...}
    {"set": [[type, reference, value], ...], "time_s": 0.0, "step_s": 0.1}        ->  the same
    {"end": true}                                                                 ->  {}

An answer may instead be {"error": "..."}. It removes the folder and ends once its input closes.
"""

import json
import os
import queue
import shutil
import sys
import threading
from pathlib import Path
from typing import Any

import fmpy
from fmpy.fmi1 import FMICallException

DISCARD = 2  # the status with which an FMI 2 step may say that the simulation is over


class Instance:
    """One episode's instance of the FMU. Its library is loaded anew, which clears its globals too."""

    def __init__(self, folder: Path, description: Any, starts: list[Any], reads: list[Any]) -> None:
        self._is_fmi_2, self._reads = description.fmiVersion == "2.0", reads
        self._fmu = fmu = fmpy.instantiate_fmu(str(folder), description, "CoSimulation")
        self._ended = False
        if self._is_fmi_2:
            fmu.setupExperiment(startTime=0.0)
        self._set(starts)
        fmu.enterInitializationMode()
        fmu.exitInitializationMode()

    def step(self, inputs: list[Any], time_s: float, step_s: float) -> None:
        self._set(inputs)
        try:
            flags = self._fmu.doStep(time_s, step_s)
        except FMICallException as error:
            if not (
                self._is_fmi_2
                and error.status == DISCARD
                and self._fmu.getBooleanStatus(fmpy.fmi2.fmi2Terminated)
            ):
                raise
            self._ended = True
        else:
            self._ended = not self._is_fmi_2 and bool(flags[1])

    def report(self) -> dict[str, Any]:
        values = [float(self._access("get", kind)([reference])[0]) for kind, reference in self._reads]
        return {"values": values, "ended": self._ended}

    def end(self) -> None:
        self._fmu.terminate()
        self._fmu.freeInstance()

    def _set(self, values: list[Any]) -> None:
        for kind, reference, value in values:
            self._access("set", kind)(
                [reference], [value if kind.startswith(("Real", "Float")) else round(value)]
            )

    def _access(self, verb: str, kind: str) -> Any:
        if kind == "Enumeration":
            kind = "Integer" if self._is_fmi_2 else "Int64"
        return getattr(self._fmu, verb + kind)


def main(folder: Path) -> None:
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # whatever the FMU prints must not pass for an answer
    requests: queue.SimpleQueue[str] = queue.SimpleQueue()
    threading.Thread(target=_read_requests, args=[requests, folder], daemon=True).start()
    unzipped = Path(fmpy.extract(folder / "model.fmu", folder / "unzipped"))
    description = fmpy.read_model_description(unzipped, validate=False)
    os.chdir(folder)  # for the files that an FMU writes
    while True:
        request = json.loads(requests.get())
        try:
            if "start" in request:
                instance = Instance(unzipped, description, request["start"], request["read"])
            elif "set" in request:
                instance.step(request["set"], request["time_s"], request["step_s"])
            else:
                instance.end()
            answer = {} if "end" in request else instance.report()
        except Exception as error:  # noqa: BLE001  (FMPy raises plain exceptions, and each is passed on)
            answer = {"error": str(error)}
        print(json.dumps(answer), file=answers, flush=True)


def _read_requests(requests: "queue.SimpleQueue[str]", folder: Path) -> None:
    """On a thread of its own, so that the process ends with its parent even while the FMU hangs."""
    for line in sys.stdin:
        requests.put(line)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
