"""Write a self-contained HTML report on a run or a bundle, with any hardware-in-the-loop results."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, cast

from shred_edge.report import bundle_tables, charts, cost_tables, field_plots, training_tables
from shred_edge.report.check_tables import check_rows
from shred_edge.report.page import Section, write_page
from shred_edge.report.verdict import Verdict, bundle_verdict, run_verdict
from shred_runtime.bundle.archive import Bundle
from shred_runtime.bundle.manifest import Manifest
from shred_sim.plant import Vector
from shred_train.summary import TrainingScores

if TYPE_CHECKING:
    from shred_edge.hil.runner import HilResult
    from shred_train.run_folder import Run


@dataclass(frozen=True)
class Report:
    """The content of one page. Make it with `of_run`, `of_bundle` or `of_hil`, and then `write` it."""

    name: str
    manifest: Manifest
    verdict: Verdict
    examples: Mapping[str, Vector]  # true and predicted values, by output
    points: Mapping[str, Vector]  # the coordinates of each output that is a spatial field
    hil_results: Sequence["HilResult"] = ()

    @classmethod
    def of_run(cls, name: str, run: "Run") -> "Report":
        verdict = run_verdict(run.summary["plant"], run.summary["rounds"])
        return cls(name, run.manifest(), verdict, run.examples, run.model.points)

    @classmethod
    def of_bundle(cls, bundle: Bundle) -> "Report":
        manifest = bundle.manifest

        def by_output_name(folder: str) -> dict[str, Vector]:
            arrays = bundle.arrays(folder)  # stored under the index of their output
            return {manifest.outputs[int(index)].name: array for index, array in arrays.items()}

        examples, points = by_output_name("examples"), by_output_name("points")
        return cls(bundle.path.name, manifest, bundle_verdict(manifest), examples, points)

    @classmethod
    def of_hil(cls, bundle: Bundle, results: Sequence["HilResult"], verdict: Verdict) -> "Report":
        return replace(cls.of_bundle(bundle), verdict=verdict, hil_results=results)

    @property
    def scores(self) -> TrainingScores:
        return cast(TrainingScores, self.manifest.scores)

    def write(self, path: Path) -> None:
        overview = list(bundle_tables.overview_rows(self.manifest))
        if self.hil_results:  # a test that ends in an error leaves the last one's report in place
            overview.insert(0, ("Tested", f"{datetime.now().astimezone():%Y-%m-%d %H:%M %Z}"))
        sections = chain(self._hil_sections(), self._offline_sections(), self._training_sections())
        write_page(path, self.name, self.verdict, overview, sections)

    def _hil_sections(self) -> Iterator[Section]:
        if not self.hil_results:
            return
        by_setup = {cost_tables.setup_title(result.summary): result for result in self.hil_results}
        yield Section(
            "Closed loop",
            "The runtime ran as its own process, with the simulator at the far end of real links.",
            cost_tables.cost_rows([result.summary for result in self.hil_results]),
            charts.cost_over_time({title: result.episodes for title, result in by_setup.items()}),
        )
        first = self.hil_results[0]
        if rows := check_rows(first.summary.get("assessment")):
            yield Section("Checks", "The trials under load and of the margins ran without links.", rows)
        if figures := charts.tracking(first.episodes[0], self.manifest, first.setpoints):
            yield Section("Beside the expert", "The first of the scenarios.", figures=figures)
        if sweep := first.summary.get("sweep"):
            yield Section(
                "Cost against lost readings",
                "Each sensor, each step, is lost with this probability. These episodes ran without links.",
                cost_tables.sweep_rows(sweep, first.summary["cost"]),
                [charts.cost_against_drops(sweep, first.summary["cost"])],
            )
        shown = first.landmarks[len(first.landmarks) // 2] if first.landmarks else first.episodes[0]
        if flow := field_plots.fields_by_driver(shown, self.points):
            yield Section("The flow", f"Halfway through {charts.scenario_title(shown)}.", figures=flow)
        if first.landmarks:
            landmarks = {title: result.landmarks for title, result in by_setup.items()}
            yield Section(
                "The plant's own test scenarios",
                "These are fixed, and count neither in the table above nor in the verdict. A built-in plant "
                "has those of the SHRED control paper.",
                figures=charts.cost_by_scenario(landmarks),
            )
        at_export = bundle_verdict(self.manifest)
        yield Section(
            "The release gate",
            "This is a separate test, which export runs with no links and no faults. "
            f"The bundle's result there: {at_export.state}. {at_export.finding}",
        )

    def _offline_sections(self) -> Iterator[Section]:
        scores = self.scores
        yield Section(
            "Offline errors",
            f"On {bundle_tables.ERRORS_ON[scores['errors_on']]}. {bundle_tables.MEAN_RELATIVE_NOTE} The "
            "figures compare true and predicted outputs in the first of those episodes.",
            bundle_tables.error_rows(scores["errors"]),
        )
        for output in self.manifest.outputs:
            example, points = self.examples[output.name], self.points.get(output.name)
            figures = field_plots.true_and_predicted(output, example, points, self.manifest.period_s)
            yield Section("", "", figures=figures)
        yield Section(
            "Forecast error against horizon",
            "All sensors fail, and the forecaster runs on its own output. The readings are those of the "
            "demonstrations, and the error is in standard deviations of each sensor.",
            figures=[charts.error_against_horizon(scores["horizon"], self.manifest.period_s)],
        )
        if self.manifest.calibration:
            yield Section(
                "When sensors fail",
                "Measured by export. Past a blind budget, actuators get their safe values.",
                bundle_tables.threshold_rows(self.manifest),
            )
        if self.manifest.variants:
            yield Section(
                "Float against int8",
                "Differences are relative L2 errors of the control's coefficients, on validation episodes.",
                bundle_tables.variant_rows(self.manifest),
            )

    def _training_sections(self) -> Iterator[Section]:
        rounds, spectra = self.scores["rounds"], self.scores["spectra"]
        text = f"Training: {bundle_tables.training_summary(self.manifest)}."
        if len(rounds) > 1:
            text += " Later rounds also train on readings that the forecaster filled in."
        if training_tables.scored_in_closed_loop(rounds):
            text += " The cost is in closed-loop trials, half of which lose readings."
        yield Section(
            "Learning curves", text, training_tables.round_rows(rounds), charts.learning_curves(rounds)
        )
        if spectra:
            ranks = {output.name: output.rank for output in self.manifest.outputs}
            text = "Singular values of the training snapshots. The dot marks the last mode kept."
            yield Section("POD spectrum", text, figures=[charts.pod_spectra(spectra, ranks)])
