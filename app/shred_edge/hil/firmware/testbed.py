"""Sets up a test of the C that `codegen` writes, on an emulated chip or on a board at a serial port."""

import re
import tempfile
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import serial

from shred_common.errors import InputError, ShredError, suggest
from shred_edge.hil.firmware.emulators import CHIPS, Chip, Sizes, emulated
from shred_edge.hil.firmware.protocol import Answer, Firmware, Port
from shred_edge.hil.results import TargetSummary
from shred_edge.hil.testbed import HilSetup
from shred_export.c.controller import GeneratedController
from shred_export.c.footprint import Footprint, ways_to_shrink
from shred_runtime.bundle.archive import Bundle
from shred_sim.faults import Sample
from shred_sim.plant import Vector


class FirmwareEpisode:
    """One episode's exchanges. A firmware has no stamps, so it takes a late reading for the present one."""

    missed = 0  # the plant waits for each command

    def __init__(self, firmware: Firmware) -> None:
        self.answers: list[Answer] = []
        self._firmware, self._readings = firmware, 0

    def __call__(self, sample: Sample) -> Vector:
        self._readings += int(np.isfinite(sample.values).sum())
        self.answers.append(self._firmware.step(sample.values))
        return self.answers[-1].command

    def stop(self) -> dict[str, Any]:
        """The counts that `run --json` would print."""
        modes, rejected = (
            Counter(each.mode for each in self.answers),
            sum(each.rejected for each in self.answers),
        )
        return {"readings": self._readings, "rejected": rejected, "late": 0, "skipped": 0, "modes": modes}


class FirmwareTestbed:
    """A firmware that has proved to hold this bundle, ready to play episodes. `open_firmware` makes one."""

    engine = "c"

    def __init__(
        self, setup: HilSetup, controller: GeneratedController, port: Port, sizes: Sizes | None
    ) -> None:
        manifest, name = controller.program.bundle.manifest, str(setup.target)
        self.setup, self.precision = setup, controller.precision
        self._name, self._sizes, self._period_s = name, sizes, manifest.period_s
        self._firmware = Firmware(name, port, len(manifest.sensors), controller.program.width)
        self._ticks: list[int] = []
        identity = self._firmware.connect()
        if identity.fingerprint != controller.fingerprint:
            raise InputError(
                f"{name}: runs other weights or settings than these. Give hil the bundle, --rig and "
                "--precision that you gave to codegen, or generate and upload the firmware again."
            )
        if not identity.passed_selftest:
            raise ShredError(
                f"{name}: fails its self-test, so this build computes wrong numbers. Do not use it."
            )

    @contextmanager
    def connected(self) -> Iterator[tuple[FirmwareEpisode, FirmwareEpisode]]:
        """As `HilTestbed.connected`."""
        self._firmware.reset()
        episode = FirmwareEpisode(self._firmware)
        yield episode, episode
        self._ticks += [answer.ticks for answer in episode.answers]

    def summary(self) -> TargetSummary:
        """The firmware's size, and the length of the steps that it has run."""
        chip, sizes = CHIPS.get(self._name), self._sizes
        unit, per_tick, unit_s = (chip.unit, chip.units_per_tick, chip.unit_s) if chip else ("µs", 1, 1e-6)
        median, worst = (round(per_tick * each) for each in np.percentile(self._ticks, [50, 100]).tolist())
        return {
            "name": self._name,
            "emulated": chip is not None,
            "unit": unit,
            "median_step": median,
            "worst_step": worst,
            "keeps_period": None if unit_s is None else worst * unit_s <= self._period_s,
            "flash_bytes": sizes.flash if sizes else None,
            "ram_bytes": sizes.ram if sizes else None,
        }


def check_target(name: str) -> None:
    """Raise InputError unless this is a chip that can be emulated, or looks like a serial port."""
    if name not in CHIPS and not (
        Path(name).is_char_device() or re.fullmatch(r"COM\d+", name, re.IGNORECASE)
    ):
        raise InputError(f'--target: "{name}" is no chip, and no serial port. {suggest(name, CHIPS)}')


@contextmanager
def open_firmware(bundle: Bundle, setup: HilSetup) -> Iterator[FirmwareTestbed]:
    """Build and emulate the firmware, or open the port of a board that already has it."""
    name, precision = str(setup.target), "float32" if setup.precision == "auto" else setup.precision
    controller = GeneratedController(bundle, setup.rig.rigfile if setup.rig else None, precision)
    with ExitStack() as stack:
        if chip := CHIPS.get(name):
            firmware = Path(
                stack.enter_context(tempfile.TemporaryDirectory(prefix="shred-hil-")), "firmware.elf"
            )
            sizes = build_firmware(name, chip, controller, firmware)
            yield FirmwareTestbed(setup, controller, stack.enter_context(emulated(chip, firmware)), sizes)
            return
        try:
            port = stack.enter_context(serial.Serial(name, setup.baud, exclusive=True, write_timeout=10))
        except (OSError, ValueError) as error:
            raise InputError(f"{name}: cannot be opened ({error}). Close any serial monitor.") from error
        try:
            yield FirmwareTestbed(setup, controller, port, None)
        except serial.SerialException as error:
            raise ShredError(f"{name}: failed during the test ({error}). Check the cable.") from error


def build_firmware(name: str, chip: Chip, controller: GeneratedController, out: Path) -> Sizes:
    """Write the controller's C beside `out`, and compile it. Raises InputError if the chip is too small."""
    program = controller.program
    needed = Footprint.of(program)
    if needed.flash > chip.capacity.flash or needed.ram > chip.capacity.ram:
        raise InputError(
            f"{program.bundle.path}: needs about {needed.flash:,} bytes of flash and {needed.ram:,} of RAM, "
            f"and the {name} has {chip.capacity.flash:,} and {chip.capacity.ram:,}. "
            + " ".join(ways_to_shrink(program, needed, controller.precision))
        )
    for file, text in controller.files().items():
        out.with_name(file).write_bytes(text.encode())
    return chip.build([out.with_name("policy.c")], out.parent, out)
