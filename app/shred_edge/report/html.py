"""Write a self-contained HTML report on a run or a bundle, with any hardware-in-the-loop results."""

import base64
import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING, cast

from jinja2 import Environment, StrictUndefined
from matplotlib import rc_context
from matplotlib.figure import Figure

from shred_common.atomic import new_file
from shred_edge.closed_loop import gate
from shred_edge.report import bundle_tables, charts, cost_tables, field_plots
from shred_edge.report.text import Rows, ratio_text
from shred_edge.report.verdict import bundle_verdict, run_verdict, scored_in_closed_loop
from shred_runtime.bundle.archive import Bundle
from shred_runtime.bundle.manifest import Manifest
from shred_sim.plant import Vector
from shred_train.summary import TrainingScores

if TYPE_CHECKING:
    from shred_edge.hil.runner import HilResult
    from shred_train.run_folder import Run


@dataclass(frozen=True)
class Section:
    """A heading and a paragraph, then a table, a figure or both. With no title, it continues the last."""

    title: str
    text: str
    rows: Rows = ()
    figure: Figure | None = None


@dataclass(frozen=True)
class Report:
    """The content of one page. Make it with `of_run` or `of_bundle`, and then `write` it."""

    name: str
    manifest: Manifest
    verdict: str
    examples: Mapping[str, Vector]  # true and predicted values, by output
    points: Mapping[str, Vector]  # the coordinates of each output that is a spatial field
    passed_gate: bool = False
    hil_results: Sequence["HilResult"] = ()

    @classmethod
    def of_run(cls, name: str, run: "Run") -> "Report":
        verdict = run_verdict(run.summary["plant"], run.summary["rounds"])
        return cls(name, run.manifest(), verdict, run.examples, run.model.points)

    @classmethod
    def of_bundle(cls, bundle: Bundle, hil_results: Sequence["HilResult"] = ()) -> "Report":
        manifest = bundle.manifest

        def by_output_name(folder: str) -> dict[str, Vector]:
            arrays = bundle.arrays(folder)  # stored under the index of their output
            return {manifest.outputs[int(index)].name: array for index, array in arrays.items()}

        gate_result = gate.stored_result(manifest)
        return cls(
            bundle.path.name,
            manifest,
            bundle_verdict(manifest),
            by_output_name("examples"),
            by_output_name("points"),
            passed_gate=gate_result is not None and gate_result["passed"],
            hil_results=hil_results,
        )

    @property
    def scores(self) -> TrainingScores:
        return cast(TrainingScores, self.manifest.scores)

    def write(self, path: Path) -> None:
        environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
        environment.filters["png"] = _png_data_url
        template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
        with rc_context(charts.STYLE):
            page = template.render(
                name=self.name,
                verdict=self.verdict,
                passed_gate=self.passed_gate,
                overview=bundle_tables.overview_rows(self.manifest),
                sections=[*self._hil_sections(), *self._offline_sections(), *self._training_sections()],
            )
        with new_file(path) as scratch:
            scratch.write_text(page, encoding="utf-8")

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
        if sweep := first.summary.get("sweep"):
            yield Section(
                "Cost against lost readings",
                "Each sensor, each step, is lost with this probability. These episodes ran without links.",
                cost_tables.sweep_rows(sweep, first.summary["cost"]),
                charts.cost_against_drops(sweep, first.summary["cost"]),
            )
        shown = first.landmarks[len(first.landmarks) // 2] if first.landmarks else first.episodes[0]
        if flow := field_plots.fields_by_driver(shown, self.points):
            yield Section("The flow", f"Halfway through {charts.scenario_title(shown)}.", figure=flow)
        if first.landmarks:
            landmarks = {title: result.landmarks for title, result in by_setup.items()}
            yield Section(
                "The plant's own test scenarios",
                "These are fixed, and are not counted in the table above. A built-in plant has those of the "
                "SHRED control paper.",
                figure=charts.cost_by_scenario(landmarks),
            )

    def _offline_sections(self) -> Iterator[Section]:
        scores = self.scores
        yield Section(
            "Offline errors",
            f"On the {scores['errors_on']} episodes. Mean relative averages each step's relative error, so "
            "it means little for a single signal that crosses zero. The figures compare true and "
            "predicted outputs in the first of those episodes.",
            bundle_tables.error_rows(scores["errors"]),
        )
        for output in self.manifest.outputs:
            example, points = self.examples[output.name], self.points.get(output.name)
            yield Section(
                "", "", figure=field_plots.true_and_predicted(output, example, points, self.manifest.period_s)
            )
        yield Section(
            "Forecast error against horizon",
            "All sensors fail, and the forecaster runs on its own output. The readings are those of the "
            "demonstrations, and the error is in standard deviations of each sensor.",
            figure=charts.error_against_horizon(scores["horizon"], self.manifest.period_s),
        )
        if self.manifest.calibration:
            yield Section(
                "When sensors fail",
                "Measured on validation episodes. Past a blind budget, actuators get their safe values.",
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
        closed_loop = scored_in_closed_loop(rounds)
        measure = (
            "Closed-loop cost / expert's, with and without faults" if closed_loop else "Validation error"
        )
        rows = []
        for result in rounds:
            score = ratio_text(result["score"]) if closed_loop else f"{result['score']:.4g}"
            rows.append((str(result["round"]), score, "kept" if result["kept"] else ""))
        yield Section(
            "Learning curves",
            "Rounds after the first also train on readings that the forecaster filled in.",
            [("Round", measure, ""), *rows],
            charts.learning_curves(rounds),
        )
        if spectra:
            ranks = {output.name: output.rank for output in self.manifest.outputs}
            text = "Singular values of the training snapshots. The dot marks the last mode kept."
            yield Section("POD spectrum", text, figure=charts.pod_spectra(spectra, ranks))


def _png_data_url(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
