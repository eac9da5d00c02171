"""Find the plant that goes with a set of episodes, a run or a bundle.

Those files store only a plant's name. A built-in plant is found by that name, but a user's plant file is run
only if the user names it (`named`), and so is an FMU, a Gymnasium environment or an expert (`expert`).
So opening someone else's data never runs their code.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

from shred_common.errors import InputError
from shred_common.paths import expand_home
from shred_common.periods import same_period
from shred_data.dataset import common_plant
from shred_data.episode import Episode
from shred_edge.closed_loop.plants.gap_settings import rig_gap
from shred_runtime.bundle.archive import Bundle
from shred_runtime.bundle.manifest import Manifest
from shred_sim.adapters.user_expert import ExpertFile
from shred_sim.registry import PLANTS, PlantSpec
from shred_train.summary import PlantDescription
from shred_twin.twin_file import SUFFIX as TWIN_SUFFIX
from shred_twin.twin_file import TwinFile

log = logging.getLogger(__name__)


def named_plant(text: str, preset: str = "quick", expert: str | None = None) -> PlantSpec:
    """Return the plant that the user typed: a built-in name, FILE.py:NAME, NAME.twin, gym:ID or MODEL.fmu."""
    expert_file = ExpertFile.named(expert) if expert else None
    if not text.lower().endswith(TWIN_SUFFIX):
        return replace(PlantSpec.named(text, preset), expert=expert_file)
    file = TwinFile.read(expand_home(text, f"{text}:"))
    if not file.twin.trusted:
        log.warning(
            "%s: is not trusted, so nothing that it shows is evidence. %s", text, file.twin.reasons[0]
        )
    return PlantSpec(file.path.name, preset, file, expert_file)


def episodes_plant(
    episodes: Sequence[Episode], period_s: float, named: str | None = None, expert: str | None = None
) -> PlantSpec | None:
    """Return the plant that was named or that made the episodes, if a policy trained on them can drive it.

    A named plant that does not fit is an error. One that was only found in the data is dropped, with a
    warning.
    """
    if (spec := _resolve(common_plant(episodes), named, expert)) is None:
        return None
    first = episodes[0]
    spec = spec.reading(first.sensors)
    difference = _mismatch(spec, first.sensors, [field.size for field in first.controls.values()], period_s)
    if named and difference:
        raise InputError(f"{difference} Make the plant and the demonstrations agree.")
    if not named and (difference or list(first.controls) != ["control"]):
        log.warning(
            "The sensors, controls or period differ from those of %s, so it plays no part.", spec.name
        )
        return None
    return spec


def stored_user_plant(episodes: Sequence[Episode]) -> PlantDescription | None:
    """Return the description of the user's plant that made the episodes, if one did.

    A run stores it even if the plant played no part in training, so that `export` can ask for it.
    """
    described = common_plant(episodes)
    return described if described and not _is_built_in(described) else None


def manifest_plant(
    manifest: Manifest, named: str | None = None, expert: str | None = None
) -> PlantSpec | None:
    """Return the plant for a run or a bundle, or None. Raise InputError if it does not fit the policy.

    The plant that it was trained with has the gap to the real rig that training added. Any other has none.
    """
    described = manifest.provenance.get("plant")
    if (spec := _resolve(described, named, expert)) is None:
        return None
    spec = spec.reading(manifest.sensors)
    check_fit(spec, manifest)
    if described and described["name"] == spec.name:
        return replace(spec, gap=rig_gap(manifest.provenance.get("settings", {}), manifest.sensors))
    return spec


def check_fit(spec: PlantSpec, manifest: Manifest) -> None:
    """Raise InputError unless the policy can drive the plant."""
    controls = [output.size for output in manifest.controls]
    difference = _mismatch(spec, manifest.sensors, controls, manifest.period_s)
    if isinstance(spec.file, TwinFile):  # unlike a simulator, a twin names its commands
        ours, theirs = list(manifest.control_ranks), spec.file.twin.signals.controls
        if ours != theirs and sorted(ours) == sorted(theirs):
            difference = f"{spec.name}: has the controls {theirs}, and the policy {ours}."
    if difference:
        raise InputError(f"{difference} Name the plant that the policy was trained for.")


def bundle_plant(bundle: Bundle, named: str | None = None, expert: str | None = None) -> PlantSpec:
    """Return the plant for a bundle, for a job that needs one. Raise InputError if there is none."""
    described = bundle.manifest.provenance.get("plant")
    if described and not named and not _is_built_in(described, expert):
        raise InputError(f"{bundle.path}: {_how_to_name(described)}")
    spec = manifest_plant(bundle.manifest, named, expert)
    if spec is None:
        raise InputError(
            f"{bundle.path}: was trained on logs, so there is no simulator to close the loop with. "
            "Make a twin of the rig with `identify` and name it with --plant NAME.twin, or name a simulator "
            "with --plant FILE.py:NAME."
        )
    return spec


def _resolve(described: PlantDescription | None, named: str | None, expert: str | None) -> PlantSpec | None:
    """Return the plant that the user named, or else the built-in one of the stored description."""
    if named:
        if described and "expert" in described and not expert and named in PLANTS:
            log.warning("The expert was %s. Without --expert, the plant's own is used.", described["expert"])
        return named_plant(named, described["preset"] if described else "quick", expert)
    if described and _is_built_in(described, expert):
        return named_plant(described["name"], described["preset"], expert)
    if expert:
        raise InputError("--expert: needs a plant to be asked about. Name one with --plant.")
    if described:
        log.warning("Going on without the closed loop. %s", _how_to_name(described))
    return None


def _is_built_in(described: PlantDescription, expert: str | None = None) -> bool:
    """Whether the plant and its expert can be had with none of the user's code, but for `expert`."""
    return described["name"] in PLANTS and (bool(expert) or "expert" not in described)


def _mismatch(spec: PlantSpec, sensors: Sequence[str], controls: Sequence[int], period_s: float) -> str:
    """Say why a policy with these sensors and sizes of controls cannot drive the plant. Empty if it can."""
    plant = spec.build()
    if list(sensors) != list(plant.sensors):
        return f"{spec.name}: has the sensors {list(plant.sensors)}, and the policy {list(sensors)}."
    if sum(controls) != plant.control_size:
        return (
            f"{spec.name}: takes {plant.control_size} control values, and the policy gives {sum(controls)}."
        )
    if not same_period(period_s, plant.period_s):
        return f"{spec.name}: has a period of {plant.period_s:g} s, and the policy {period_s:g} s."
    return ""


def _how_to_name(described: PlantDescription) -> str:
    if described["name"].lower().endswith(TWIN_SUFFIX):
        return f'The plant was the twin "{described["name"]}". Say where it is with --plant.'
    name, expert = described["name"], f" --expert {described['expert']}" if "expert" in described else ""
    option = "FILE.py:NAME" if ".py:" in name else name
    return f'The plant was "{name}", and its code is run only if you name it: add --plant {option}{expert}.'
