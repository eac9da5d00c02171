"""Say what is known of a policy's behaviour in closed loop, and what to do if that is nothing."""

from collections.abc import Sequence

from shred_edge.closed_loop import gate
from shred_runtime.bundle.manifest import Manifest
from shred_train.summary import PlantDescription, RoundResult

NO_SIMULATOR_TEXT = (
    "The closed loop is untested: there is no simulator for these data, and a policy with a small offline "
    "error can still diverge once it drives the rig. To teach it recovery, add noise to the commands that "
    "the rig receives while you record (up to a third of their spread), log the expert's own command without "
    "that noise, and make about two episodes in three like this. Try it first with tight limits."
)


def scored_in_closed_loop(rounds: Sequence[RoundResult]) -> bool:
    """Whether a plant scored these rounds of training. If not, their scores are validation errors."""
    return rounds[0].get("cost_ratio") is not None


def run_warning(plant: PlantDescription | None, rounds: Sequence[RoundResult]) -> str:
    """Return the warning for a run that no plant has scored, or an empty string if one has."""
    return "" if plant and scored_in_closed_loop(rounds) else _untested(plant)


def run_verdict(plant: PlantDescription | None, rounds: Sequence[RoundResult]) -> str:
    """Return the verdict on a run, which has yet to meet the release gate."""
    return (
        run_warning(plant, rounds)
        or "The checkpoint was chosen by closed-loop cost. Export will score it on fresh scenarios."
    )


def bundle_verdict(manifest: Manifest) -> str:
    """Return the verdict on a bundle, from the result of its release gate."""
    result = gate.stored_result(manifest)
    if result is None:
        return _untested(manifest.provenance.get("plant"))
    if not result["passed"]:
        return gate.FAILED_TEXT
    scores = result["precisions"]["float32"]
    return (
        f"Passed the closed-loop gate in simulation: {scores['cost_ratio']:.3f} times the expert's cost over "
        f"{len(scores['episodes'])} fresh scenarios, and {scores['worst_cost_ratio']:.3f} at worst."
    )


def _untested(plant: PlantDescription | None) -> str:
    if not plant:
        return NO_SIMULATOR_TEXT
    is_users_plant = ":" in plant["name"]
    option = f" --plant {plant['name']}" if is_users_plant else ""
    return f"The closed loop is untested. `export{option}` scores it."
