"""Describe runs and bundles as tables, for the terminal and for the HTML report."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, TypedDict, cast

from shred_common.number_text import count_text, number_text, percent_text
from shred_edge.closed_loop.results import VerdictName
from shred_edge.closed_loop.verdict import gate
from shred_edge.report.check_tables import check_rows
from shred_edge.report.text import Rows, cost_ratio_text, table
from shred_edge.report.training_tables import training_text
from shred_edge.report.verdict import bundle_verdict
from shred_export.scores import BundleScores
from shred_runtime.bundle.archive import Bundle
from shred_runtime.bundle.manifest import Manifest, Output
from shred_train.summary import ImportSummary

ERRORS_ON = {
    "test": "the test episodes",
    "validation": "the validation episodes",
    "given": "all the given episodes, including those that it was trained on",
}
MEAN_RELATIVE_NOTE = (
    "Mean relative divides each step's error by that step's true value, so it is inflated for a signal that "
    "comes near zero: go by Relative L2 there."
)


class BundleDescription(TypedDict):
    """What `export` returns and `inspect` prints: the fields of `Manifest`, with a format and a verdict."""

    format: int
    sensors: list[str]
    outputs: list[dict[str, Any]]
    period_s: float
    window: int
    scaling: dict[str, list[float]]
    padding: list[float]
    limits: dict[str, dict[str, list[float]]]
    variants: dict[str, dict[str, Any]]
    scores: BundleScores
    provenance: dict[str, Any]
    calibration: dict[str, Any] | None
    delayed: bool
    encoder: str
    reads_applied: bool
    weights: int
    closed_loop_verdict: VerdictName
    verdict: str


def describe(bundle: Bundle) -> BundleDescription:
    manifest = bundle.manifest
    fields = {
        "format": manifest.format,
        **asdict(manifest),
        "weights": bundle.count_weights(),
        "closed_loop_verdict": gate.stored_verdict(manifest),
        "verdict": bundle_verdict(manifest).text,
    }
    return cast(BundleDescription, fields)


def bundle_text(description: BundleDescription) -> str:
    """Format all of a bundle's tables, and its verdict, for the terminal."""
    manifest, scores = Manifest.from_json(dict(description)), description["scores"]
    paragraphs = [
        table([*overview_rows(manifest), ("Weights", f"{description['weights']:,}")]),
        f"Offline, on {ERRORS_ON[scores['errors_on']]}:\n{errors_text(scores['errors'])}",
        table(variant_rows(manifest)),
        table(threshold_rows(manifest)),
        table(check_rows(gate.stored_assessment(manifest))),
        description["verdict"],
    ]
    return "\n\n".join(filter(None, paragraphs))


def overview_rows(manifest: Manifest) -> Rows:
    """List what a policy reads and gives, and where it came from. This table has no heading."""
    plant, episodes = manifest.provenance["plant"], manifest.provenance["episodes"]
    if manifest.delayed:
        window = f"{manifest.window - 1} rows before the current one"
    else:
        window = f"{manifest.window} rows"
    memory = (
        "a state that is carried from step to step"
        if manifest.encoder == "stateful"
        else f"a window of {window}"
    )
    rows = [
        ("Sensors", ", ".join(manifest.sensors)),
        ("Controls", ", ".join(map(_output_text, manifest.controls))),
        ("Estimates", ", ".join(map(_output_text, manifest.estimates)) or "none"),
        ("Period", f"{manifest.period_s:g} s, with {memory}"),
        ("Episodes", ", ".join(f"{count} {part}" for part, count in episodes.items())),
        ("Plant", f"{plant['name']} ({plant['preset']})" if plant else "none"),
        ("Training", training_summary(manifest)),
    ]
    if choice := manifest.scores.get("encoder"):
        rows.append(("Encoder", f"{choice['name']}, because {choice['reason']}"))
    if improved := manifest.scores.get("improved"):
        gain = f"to {improved['cost_ratio']:.3f} of the cost on {improved['twin']}"
        rows.append(
            ("Improved", f"{gain}, so its offline errors show how far it is from the logged controller")
        )
    if imported := manifest.scores.get("imported"):
        rows.append(("Imported", f"from {imported['from']}"))
    return rows


def training_summary(manifest: Manifest) -> str:
    """Say how long the networks were trained."""
    text = training_text(manifest.scores["rounds"], manifest.provenance.get("settings", {}))
    if imported := manifest.scores.get("imported"):
        return (
            f"elsewhere, and the forecaster here for {text}"
            if imported["forecaster"] == "trained"
            else "elsewhere"
        )
    return text


def import_rows(imported: ImportSummary) -> Rows:
    """List how each output of an imported model was matched to the data."""
    sources = {
        "file": "from the basis file",
        "rebuilt": "rebuilt from the data",
        "aligned": "rebuilt, then aligned with the network",
    }
    rows = [
        (
            output["name"],
            str(output["modes"] or "none"),
            sources[output["scaling"]],
            percent_text(output["error"]),
        )
        for output in imported["outputs"]
    ]
    return [("Output", "Modes", "Basis and scaling", "Error / spread"), *rows]


def errors_text(errors: Mapping[str, Mapping[str, float]]) -> str:
    """Format the offline errors for the terminal, with a note if the two measures are far apart."""
    inflated = any(each["mean_relative"] > max(0.1, 5 * each["relative_l2"]) for each in errors.values())
    return table(error_rows(errors)) + (f"\n{MEAN_RELATIVE_NOTE}" if inflated else "")


def error_rows(errors: Mapping[str, Mapping[str, float]]) -> Rows:
    """List the offline errors of each output, and of the forecast."""
    rows = [
        (name, percent_text(e["mean_relative"]), percent_text(e["relative_l2"])) for name, e in errors.items()
    ]
    return [("Error", "Mean relative", "Relative L2"), *rows]


def variant_rows(manifest: Manifest) -> Rows:
    """List each precision's accuracy and closed-loop cost, and whether `auto` may choose it."""
    result = gate.stored_result(manifest)
    rows = [("Precision", "From torch", "Validation error", "Cost / expert's", "Taken by auto")]
    for precision, variant in manifest.variants.items():
        error = manifest.scores["validation"][precision]
        costs = result["precisions"][precision]["cost"] if result else None
        cost = cost_ratio_text(costs["policy"], costs["expert"]) if costs else "untested"
        taken = "yes"
        if precision != "float32":
            taken = "where faster" if variant.harmless else "no"
        rows.append((precision, percent_text(variant.deviation), percent_text(error), cost, taken))
    return rows


def threshold_rows(manifest: Manifest) -> Rows:
    """List when each sensor's readings are rejected, and for how long the forecast may stand in for it."""
    calibration = manifest.calibration
    if calibration is None:
        return [("No calibration: readings are not screened, and there is no blind budget.",)]

    def duration(steps: int) -> str:
        return f"{count_text(steps, 'step')} ({number_text(steps * manifest.period_s, 3)} s)"

    rows = [("Sensor", "Blind budget", "A spike beyond", "May be stuck after")]
    for name, sensor in zip(manifest.sensors, calibration.sensors, strict=True):
        spike = "never" if sensor.spike is None else f"{number_text(sensor.spike, 3)} from the forecast"
        # Two more than the allowed repeats: the first reading, and the repeat that is one too many.
        stuck = "never" if sensor.repeats is None else f"{sensor.repeats + 2} equal readings"
        rows.append((name, duration(sensor.budget), spike, stuck))
    rows.append(("All at once", duration(calibration.budget), "", ""))
    if calibration.settling > 1 and manifest.encoder == "window":
        title = f"All, in the first {calibration.settling} steps"
        rows.append((title, duration(calibration.opening_budget), "", ""))
    return rows


def _output_text(output: Output) -> str:
    modes = f" from {output.rank} POD modes" if output.compressed else ""
    return output.name if output.size == 1 else f"{output.name} ({output.size} values{modes})"
