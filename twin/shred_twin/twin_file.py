"""The `.twin` file: a NumPy archive of plain arrays, one of which holds JSON. Opening it runs no code."""

import io
import json
import zipfile
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shred_common.atomic import new_file
from shred_common.errors import InputError
from shred_runtime.bundle.archive import Bundle
from shred_runtime.bundle.manifest import Manifest
from shred_runtime.bundle.verified_zip import ZIP_ERRORS, digest
from shred_sim.adapters.source import PlantSource
from shred_twin.dynamics import Dynamics
from shred_twin.plant import Scenario, TwinPlant
from shred_twin.signals import Log, Scaling, Signals
from shred_twin.twin import Coverage, Margins, SensorNoise, Stress, Stretch, Twin

FORMAT = 1
SUFFIX = ".twin"
HEADER = "twin.json"
MAX_BYTES = 256 << 20
DAMAGE_ERRORS = (*ZIP_ERRORS, KeyError, IndexError, TypeError, ValueError, AttributeError, MemoryError)


@dataclass(frozen=True)
class TwinFile(PlantSource):
    """The bytes of a `.twin` file, as the source of a plant."""

    path: Path
    content: bytes

    @classmethod
    def read(cls, path: Path) -> "TwinFile":
        try:
            with path.open("rb") as file:
                return cls(path, file.read(MAX_BYTES))
        except OSError as error:
            raise InputError(
                f"{path}: cannot be read ({error.strerror}). `identify` writes a twin."
            ) from error

    @property
    def twin(self) -> Twin:
        """Raises InputError if the file is damaged or has a newer format."""
        return _parse(self)

    def build(self, name: str, preset: str) -> TwinPlant:
        return TwinPlant(self.twin)

    def version(self) -> str:
        return digest(self.content)[:16]


def write_twin(twin: Twin, path: Path) -> None:
    """Write the file whole or not at all."""
    arrays: dict[str, NDArray[Any]] = {}

    def stored(array: NDArray[Any]) -> dict[str, str]:
        arrays[name := str(len(arrays))] = array
        return {"array": name}

    document = {"format": FORMAT, **vars(twin), "signals": vars(twin.signals)}
    document["members"] = [vars(member) for member in twin.members]
    if clone := twin.controller:
        members = {name: np.frombuffer(content, np.uint8) for name, content in clone.members.items()}
        document["controller"] = {"manifest": asdict(clone.manifest), "members": members}
    header = json.dumps(document, default=stored).encode()
    with new_file(path) as scratch, scratch.open("wb") as file:
        np.savez_compressed(file, **{HEADER: np.frombuffer(header, np.uint8), **arrays})  # type: ignore[arg-type]


@cache
def _parse(file: TwinFile) -> Twin:
    try:
        if sum(info.file_size for info in zipfile.ZipFile(io.BytesIO(file.content)).infolist()) > MAX_BYTES:
            raise ValueError("it is too large")
        with np.load(io.BytesIO(file.content)) as archive:
            document = json.loads(
                archive[HEADER].tobytes(),
                object_hook=lambda item: archive[item["array"]] if item.keys() == {"array"} else item,
            )
        if document.pop("format") <= FORMAT:
            return _checked(_from_document(document, file.path))
    except DAMAGE_ERRORS as error:
        raise InputError(f"{file.path}: is damaged, or no twin ({error}). Run `identify` again.") from error
    raise InputError(f"{file.path}: was written by a newer shred-edge. Upgrade shred-edge.")


def _from_document(document: dict[str, Any], path: Path) -> Twin:
    signals, clone = document["signals"], document["controller"]
    if clone:
        members = {name: array.tobytes() for name, array in clone["members"].items()}
        clone = Bundle(path, Manifest.from_json(clone["manifest"]), members)
    return Twin(
        period_s=float(document["period_s"]),
        signals=Signals(**signals | {key: Scaling(*signals[key]) for key in ("reading", "command")}),
        members=[Dynamics(**member) for member in document["members"]],
        stretches=[Stretch(Log(*log), before) for log, before in document["stretches"]],
        response_steps=int(document["response_steps"]),
        noise=SensorNoise(*document["noise"]),
        coverage=Coverage(*document["coverage"]),
        stress=Stress(*document["stress"]),
        controller=clone,
        margins=Margins(*document["margins"]),
        clone_error=float(document["clone_error"]),
        clone_cost_ratio=float(document["clone_cost_ratio"]),
        reasons=list(document["reasons"]),
    )


def _checked(twin: Twin) -> Twin:
    """Take a step with each member, which fails if the arrays do not fit each other."""
    plant = TwinPlant(twin)
    for member in range(len(twin.members)):
        state = plant.start(Scenario(twin.stress.load, member=member).vector())
        plant.measures(plant.step(state, plant.expert(state)))
    return twin
