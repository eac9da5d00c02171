"""Bundles and runs in words, for the terminal and for reports."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from shred_edge.report.text import Rows, ratio_text, table
from shred_runtime.bundle.archive import Bundle
from shred_runtime.bundle.manifest import FORMAT, Manifest, Output

UNTESTED = (
    "The closed loop is untested: there is no simulator for these data, and a policy with a small offline "
    "error can still diverge once it drives the rig. To teach it recovery, add noise to the commands that "
    "the rig receives while you record (up to a third of their spread), log the expert's own command without "
    "that noise, and make about two episodes in three like this. Try it first with tight limits."
)


def describe(bundle: Bundle) -> dict[str, Any]:
    manifest = bundle.manifest
    return {"format": FORMAT, **asdict(manifest), "verdict": verdict(manifest)}


def untested(plant: Mapping[str, str] | None, scores: Mapping[str, Any]) -> str:
    """Why nothing is known of the closed loop, and the fix. Empty if a plant has judged the policy."""
    if not plant:
        return UNTESTED
    if scores.get("closed_loop") or ("closed_loop" not in scores and "cost_ratio" in scores["rounds"][0]):
        return ""
    option = f" --plant {plant['name']}" if ":" in plant["name"] else ""
    return f"The closed loop is untested. `export{option}` scores it."


def verdict(manifest: Manifest) -> str:
    """What is known of the closed loop."""
    if warning := untested(manifest.provenance.get("plant"), manifest.scores):
        return warning
    if (gate := manifest.scores.get("closed_loop")) is None:
        return "The checkpoint was chosen by closed-loop cost. Export will score it on fresh scenarios."
    if not gate["passed"]:
        return (
            "FAILED the closed-loop gate: it diverges, or is worse than no control. Do not put it on a rig."
        )
    score = gate["precisions"]["float32"]
    return (
        f"Passed the closed-loop gate in simulation: {score['cost_ratio']:.3f} times the expert's cost over "
        f"{len(score['episodes'])} fresh scenarios, and {score['worst_cost_ratio']:.3f} at worst."
    )


def bundle_text(described: dict[str, Any]) -> str:
    manifest = Manifest.from_json(described)
    parts = [overview_rows(manifest), error_rows(manifest.scores["errors"]), variant_rows(manifest)]
    overview, errors, variants = map(table, parts)
    heading = f"Offline, on the {manifest.scores['errors_on']} episodes:"
    return "\n\n".join(
        [overview, f"{heading}\n{errors}", variants, table(trust_rows(manifest)), verdict(manifest)]
    )


def overview_rows(manifest: Manifest) -> Rows:
    plant, episodes = manifest.provenance["plant"], manifest.provenance["episodes"]
    window = (
        f"{manifest.window - 1} rows before the current one"
        if manifest.delayed
        else f"{manifest.window} rows"
    )
    imported = manifest.scores.get("imported")
    return [
        ("Sensors", ", ".join(manifest.sensors)),
        ("Controls", ", ".join(map(_output, manifest.controls))),
        ("Estimates", ", ".join(map(_output, manifest.estimates)) or "none"),
        ("Period", f"{manifest.period_s:g} s, with a window of {window}"),
        ("Episodes", ", ".join(f"{count} {part}" for part, count in episodes.items())),
        ("Plant", f"{plant['name']} ({plant['preset']})" if plant else "none"),
        *([("Imported", f"from {imported['from']}")] if imported else []),
    ]


def import_rows(imported: Mapping[str, Any]) -> Rows:
    sources = {
        "file": "from the basis file",
        "rebuilt": "rebuilt from the data",
        "aligned": "rebuilt, then aligned with the network",
    }
    rows = [
        (each["name"], str(each["modes"] or "none"), sources[each["scaling"]], f"{each['error']:.2%}")
        for each in imported["outputs"]
    ]
    return [("Output", "Modes", "Basis and scaling", "Error / spread"), *rows]


def error_rows(errors: Mapping[str, Mapping[str, float]]) -> Rows:
    rows = [(name, f"{e['mean_relative']:.2%}", f"{e['relative_l2']:.2%}") for name, e in errors.items()]
    return [("Error", "Mean relative", "Relative L2"), *rows]


def variant_rows(manifest: Manifest) -> Rows:
    gate = manifest.scores["closed_loop"]
    rows = [
        (
            precision,
            f"{variant.deviation:.1e}",
            f"{manifest.scores['validation'][precision]:.2%}",
            ratio_text(gate["precisions"][precision]["cost_ratio"]) if gate else "untested",
            "yes" if precision == "float32" else "where faster" if variant.harmless else "no",
        )
        for precision, variant in manifest.variants.items()
    ]
    return [("Precision", "From torch", "Validation error", "Cost / expert's", "Taken by auto"), *rows]


def trust_rows(manifest: Manifest) -> Rows:
    if manifest.calibration is None:
        return [("No calibration: readings are not screened, and there is no blind budget.",)]

    def budget(steps: int) -> str:
        return f"{steps} steps ({steps * manifest.period_s:.3g} s)"

    rows = [
        (
            name,
            budget(trust.budget),
            "never" if trust.spike is None else f"{trust.spike:.3g} from the forecast",
            "never" if trust.repeats is None else f"{trust.repeats + 2} equal readings",
        )
        for name, trust in zip(manifest.sensors, manifest.calibration.sensors, strict=True)
    ]
    heading = ("Sensor", "Blind budget", "A spike beyond", "May be stuck after")
    measured = manifest.calibration
    opening = f"All, in the first {measured.settling} steps", budget(measured.opening_budget), "", ""
    return [
        heading,
        *rows,
        ("All at once", budget(measured.budget), "", ""),
        *[opening] * (measured.settling > 1),
    ]


def _output(output: Output) -> str:
    modes = f" from {output.rank} POD modes" if output.compressed else ""
    return output.name if output.size == 1 else f"{output.name} ({output.size} values{modes})"
