"""Hardware in the loop: the runtime as its own process, with the plant at the far end of real links."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from shred_bridge.errors import ShredError
from shred_edge.trials import Bench, Case, Trial, bundle_plant, summarise
from shred_runtime.bundle import Bundle
from shred_runtime.selection import choose
from shred_sim.broker import embedded_broker
from shred_sim.catalogue import Draw
from shred_sim.faults import parse_fault
from shred_sim.plant import Vector
from shred_sim.rollout import Outcome
from shred_sim.wired import LinkKind, Wires
from shred_train.progress import track

STOP_S = 30.0


@dataclass(frozen=True)
class Setup:
    link: LinkKind = "serial" if hasattr(os, "openpty") else "mqtt"
    faults: Sequence[str] = ()
    precision: str = "auto"
    engine: str = "auto"
    broker: str | None = None  # None: the embedded one

    def __post_init__(self) -> None:
        for spec in self.faults:
            parse_fault(spec)


@dataclass(frozen=True)
class Result:
    trials: list[Trial]  # the drawn scenarios
    landmarks: list[Trial]  # shown in a report, and left out of the figures
    summary: dict[str, Any]


class HardwareLoop:
    """One bundle on scenarios that played no part in making it."""

    def __init__(self, bundle: Bundle, episodes: int, seed: int = 0, landmarks: bool = False) -> None:
        self._bundle, self._episodes = bundle, episodes
        spec = bundle_plant(bundle)
        fixed = [tuple(scenario) for scenario in spec.build().landmarks()] if landmarks else []
        scenarios = enumerate([*[None] * episodes, *fixed])
        self._bench = Bench(
            [Case(spec, Draw("test", seed, index), scenario) for index, scenario in scenarios]
        )

    def run(self, setup: Setup) -> Result:
        chosen = choose(self._bundle, setup.precision, setup.engine).engine
        flags = ["--precision", chosen.precision, "--engine", chosen.name]
        cases, outcomes, lost = self._bench.cases, [], []
        with nullcontext(setup.broker) if setup.broker else embedded_broker() as url:
            for case in track(cases, f"Over {setup.link}", len(cases)):
                outcome, lost_share = self._episode(case, setup, url, flags)
                outcomes.append(outcome)
                lost.append(lost_share)
        trials = self._bench.beside(outcomes)
        summary = {
            **summarise(trials[: self._episodes]),
            "lost_share": float(np.mean(lost[: self._episodes])),
            "link": setup.link,
            "faults": list(setup.faults),
            "engine": chosen.name,
            "precision": chosen.precision,
        }
        return Result(trials[: self._episodes], trials[self._episodes :], summary)

    def _episode(self, case: Case, setup: Setup, url: str, flags: list[str]) -> tuple[Outcome, float]:
        faults, sent = [parse_fault(spec) for spec in setup.faults], []
        with (
            Wires(setup.link, url, self._bundle.manifest.sensors, "control") as wires,
            _runtime(self._bundle.path, wires.rig_text(), flags) as runtime,
        ):
            wires.await_controller(runtime.check)

            def exchange(reading: Vector) -> Vector:
                sent.append(reading)
                wires.send(reading)
                return wires.receive(runtime.check)

            return case.score(case.driver(exchange, faults)), float(np.isnan(sent).mean())


@dataclass(frozen=True)
class Runtime:
    process: subprocess.Popen[bytes]
    log: Path

    def check(self) -> None:
        if self.process.poll() is not None:
            said = self.log.read_text(errors="replace").strip()
            raise ShredError(f"The runtime stopped with status {self.process.returncode}. It said:\n{said}")


@contextmanager
def _runtime(bundle: Path, rig_text: str, flags: list[str]) -> Iterator[Runtime]:
    """`shred-edge run`, started and stopped as a board's service would do it."""
    with tempfile.TemporaryDirectory(prefix="shred-hil-") as folder:
        rig, log = Path(folder, "rig.toml"), Path(folder, "log")
        rig.write_text(rig_text, encoding="utf-8")
        command = [sys.executable, "-m", "shred_edge", "run", str(bundle.resolve()), "--rig", str(rig)]
        with log.open("wb") as output:
            process = subprocess.Popen(
                [*command, "--lockstep", *flags], stdout=output, stderr=output, cwd=folder
            )
        try:
            yield Runtime(process, log)
        finally:
            process.terminate()
            try:
                process.wait(STOP_S)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
