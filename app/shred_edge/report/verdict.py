"""The verdict on a run, a bundle or a test over links. The terminal and the HTML page print the same one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal

from shred_common.number_text import count_text, number_text, percent_text, ratio_text
from shred_edge.closed_loop.results import DIVERGED_MEAN_COST, Assessment, ClosedLoopScores, GateResult
from shred_edge.closed_loop.verdict import gate
from shred_edge.hil.results import HilSummary
from shred_edge.report.text import cost_text, is_yardstick
from shred_edge.report.training_tables import DIVERGED_RATIO, kept_round, scored_in_closed_loop
from shred_runtime.bundle.manifest import Manifest
from shred_train.summary import PlantDescription, RoundResult

if TYPE_CHECKING:
    from shred_edge.hil.runner import HilResult

RULE = "a mean cost below that of no control, and no episode that diverges"
GATE_RULE = f"{RULE}, in each precision"
RETRAIN = "Train for longer, or on more episodes, with disturbed ones among them."
AFTER_CHECKS = (
    "An offset needs an integrator, so train with --encoder stateful. If the policy is as you want it, give "
    "your own bounds, such as --max-ratio."
)
EXTEND_LOGS = "Log the rig where the logs fall short, and run `shred-edge identify` again."
TEACH_RECOVERY = (
    "Make a twin of the rig from the same logs with `shred-edge identify`, and give it to `export` as "
    "--plant. Without one, try it first with tight limits. To teach it recovery, add noise to the commands "
    "that the rig receives while you record (up to a third of their spread), log the expert's own command "
    "without that noise, and make about two episodes in three like this."
)


@dataclass(frozen=True)
class Verdict:
    """What was found, what passing requires, and what to do next."""

    state: Literal["passed", "failed", "untested"]
    headline: str
    finding: str
    required: str
    next_step: str

    @property
    def text(self) -> str:
        return f"{self.headline} {self.finding}\nRequired: {self.required}.\nNext: {self.next_step}"


def run_verdict(plant: PlantDescription | None, rounds: Sequence[RoundResult]) -> Verdict:
    """Judge a run. It has yet to meet the release gate, so it has neither passed nor failed."""
    if not (plant and scored_in_closed_loop(rounds)):
        return _untested(plant)
    ratio, export = kept_round(rounds)["cost_ratio"], _command("export", plant)
    if ratio < DIVERGED_RATIO:
        headline = "Trained, and not yet through the release gate."
        finding = (
            f"In closed-loop trials, half of which lose readings, it costs {ratio_text(ratio)} times as much "
            "as the expert. They chose the round to keep, so they are no independent test."
        )
        next_step = f"Run {export}, which puts it through the gate on fresh scenarios."
    else:
        headline = "Trained, but it diverges."
        finding = "It did so in closed-loop trials, even in the best round, and is likely to fail the gate."
        next_step = RETRAIN
    return Verdict("untested", headline, finding, GATE_RULE, next_step)


def bundle_verdict(manifest: Manifest) -> Verdict:
    """Judge a bundle by its release gate. The figures are those of its worst precision."""
    return _with_assessment(_gate_verdict(manifest), [gate.stored_assessment(manifest)])


def _gate_verdict(manifest: Manifest) -> Verdict:
    result, plant = gate.stored_result(manifest), manifest.provenance.get("plant")
    if result is None:
        return _untested(plant)
    finding = gate_finding(result)
    if not result["passed"]:
        next_step = f"Do not put it on a rig. {RETRAIN}"
        return Verdict("failed", "FAILED the closed-loop gate.", finding, GATE_RULE, next_step)
    next_step = f"Test it over real links and with sensor faults, with {_command('hil', plant)}."
    return Verdict("passed", "Passed the closed-loop gate in simulation.", finding, GATE_RULE, next_step)


def gate_finding(result: GateResult) -> str:
    """Say how the worst precision did at the release gate."""
    precisions, worst = result["precisions"], gate.worst_precision(result)
    scenarios = count_text(len(precisions[worst]["episodes"]), "fresh scenario")
    return f"In its worst precision, {worst}, over {scenarios}, {_outcome(precisions[worst])}"


def hil_verdict(results: Sequence["HilResult"], max_ratio: float | None, manifest: Manifest) -> Verdict:
    """Judge one or more tests of a bundle over real links. It passes only if every one of them did."""
    summaries = [result.summary for result in results]
    finding = " ".join(_hil_finding(result, max_ratio) for result in results)
    required = RULE
    if max_ratio is not None:
        required += f". The mean cost must also be at most {max_ratio:g} times the expert's"
    gate_failed = _gate_verdict(manifest).state == "failed"
    failed = [summary for summary in summaries if not summary["passed"]]
    if gate_failed:
        next_step = f"Do not put it on a rig: this bundle failed the release gate at export. {RETRAIN}"
    elif failed:
        next_step = _after_failure(failed[0])
    elif any(summary["faults"] and "target" in summary for summary in summaries):
        next_step = "Build it into your firmware with `shred-edge codegen --rig`, at first with tight limits."
    elif any(summary["faults"] for summary in summaries):
        next_step = (
            "Try it on the rig with `shred-edge run` or `shred-edge flash`, at first with tight limits."
        )
    else:
        next_step = "Add the faults that your sensors may have, such as --fault drop=0.2, before using a rig."
    verdict = Verdict("passed", "Passed the test over real links.", finding, required, next_step)
    if failed:
        verdict = replace(verdict, state="failed", headline="FAILED the test over real links.")
    return _with_assessment(verdict, [summary.get("assessment") for summary in summaries])


def _with_assessment(verdict: Verdict, assessments: Sequence[Assessment | None]) -> Verdict:
    """Add the worst of the assessments to a verdict that went by the gate's rule alone."""
    order = ("fail", "unknown", "pass")
    if not (made := sorted(filter(None, assessments), key=lambda each: order.index(each["verdict"]))):
        return verdict
    name, source, reasons = made[0]["verdict"], made[0]["source"], " ".join(made[0]["reasons"])
    required = f'{verdict.required}; and for "pass", each bound in the table of checks'
    caveat = " This comes from a twin, and not from the rig." if source == "twin" else ""
    if name == "unknown":
        headline = "The closed loop is unknown: this twin cannot tell."
        return Verdict("untested", headline, reasons + caveat, required, EXTEND_LOGS)
    finding = f'{verdict.finding} The verdict is "{name}". {reasons}'.rstrip() + caveat
    if name == "pass":
        headline = (
            "Passed on a twin of the rig." if caveat and verdict.state == "passed" else verdict.headline
        )
        return replace(verdict, headline=headline, finding=finding, required=required)
    if verdict.state == "passed":
        verdict = replace(verdict, headline="Better than no control, but FAILED the checks.")
    if made[0]["checks"][1:] or verdict.state == "passed":  # it holds the plant, so more training is no cure
        verdict = replace(verdict, next_step=f"Do not put it on a rig as it is. {AFTER_CHECKS}")
    return replace(verdict, state="failed", finding=finding, required=required)


def _hil_finding(result: "HilResult", max_ratio: float | None) -> str:
    summary = result.summary
    sensors = ", ".join(summary["faults"]) or "no sensor faults"
    text = f"With {sensors}, over {count_text(len(summary['episodes']), 'scenario')}, {_outcome(summary)}"
    if max_ratio is not None and summary["cost_ratio"] > max_ratio:
        text += f" The mean is over the limit of {max_ratio:g} times the expert's."
    if diverged := sum(not episode.policy.cost < DIVERGED_MEAN_COST for episode in result.landmarks):
        text += f" It diverges in {diverged} of the plant's fixed scenarios, which the test does not count."
    if safe := summary["modes"].get("safe"):
        share = percent_text(safe / sum(summary["modes"].values()), 0)
        text += f" The actuators had their safe values in {share} of the ticks."
    if summary["missed"]:
        text += f" {count_text(summary['missed'], 'command')} came too late."
    return text


def _after_failure(summary: HilSummary) -> str:
    if "target" in summary and summary["target"]["keeps_period"] is False:
        return "Its worst step is longer than the period. Use a faster chip, or `train --max-weights`."
    if summary["missed"]:
        return (
            "Check with `shred-edge bench` that a step fits its period, and test again without --real-time "
            "to tell late commands from poor ones."
        )
    if summary["faults"]:
        return (
            "Do not use it on a rig whose sensors can fail like this. Test again with no --fault, and then "
            "with one at a time, to find which it cannot bear."
        )
    return f"Do not put it on a rig yet. {RETRAIN}"


def _outcome(scores: ClosedLoopScores) -> str:
    """Describe closed-loop scores, in words that end a sentence."""
    policy, expert, idle = (scores["cost"][driver] for driver in ("policy", "expert", "uncontrolled"))
    if not policy < DIVERGED_MEAN_COST:
        return "it diverges in at least one."
    if idle < DIVERGED_MEAN_COST:
        comparison = f"{'below' if policy < idle else 'no better than'} the {cost_text(idle)} of no control"
    else:
        comparison = "where the uncontrolled plant diverges"
    text = f"its mean cost is {number_text(policy)}, {comparison}."
    if is_yardstick(expert):
        mean, worst = ratio_text(scores["cost_ratio"]), ratio_text(scores["worst_cost_ratio"])
        at_worst = f", and {worst} at worst" if len(scores["episodes"]) > 1 else ""
        text += f" That is {mean} times the expert's{at_worst}."
    return text


def _untested(plant: PlantDescription | None) -> Verdict:
    risk = "a policy with a small offline error can still diverge once it drives the rig."
    if plant:
        finding = f"No simulator has scored it, and {risk}"
        next_step = f"Run {_command('export', plant)} on the run, which puts it through the release gate."
    else:
        finding, next_step = f"There is no simulator for these data, and {risk}", TEACH_RECOVERY
    return Verdict("untested", "The closed loop is untested.", finding, f"in simulation, {RULE}", next_step)


def _command(verb: str, plant: PlantDescription | None) -> str:
    """Name a command, with the option that it needs for a user's plant."""
    option = f" --plant {plant['name']}" if plant and {".", ":"} & set(plant["name"]) else ""
    option += f" --expert {plant['expert']}" if plant and "expert" in plant else ""
    return f"`shred-edge {verb}{option}`"
