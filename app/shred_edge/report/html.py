"""One self-contained HTML page on a run, a bundle, or a bundle's closed-loop trials."""

import base64
import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import TYPE_CHECKING

from jinja2 import Environment, StrictUndefined
from matplotlib import rc_context
from matplotlib.figure import Figure

from shred_common.atomic import new_file
from shred_edge.report import bundle_tables, charts, cost_tables, field_plots
from shred_edge.report.text import Rows, ratio_text
from shred_runtime.bundle.archive import Bundle
from shred_runtime.bundle.manifest import Manifest
from shred_sim.plant import Vector

if TYPE_CHECKING:
    from shred_edge.hil.runner import HilResult


@dataclass(frozen=True)
class Section:
    title: str
    text: str
    rows: Rows = ()
    figure: Figure | None = None


@dataclass(frozen=True)
class Report:
    name: str
    manifest: Manifest
    examples: Mapping[str, Vector]
    points: Mapping[str, Vector]
    results: Sequence["HilResult"] = ()

    @classmethod
    def of_bundle(cls, bundle: Bundle, results: Sequence["HilResult"] = ()) -> "Report":
        names = [output.name for output in bundle.manifest.outputs]
        examples, points = (
            {names[int(index)]: array for index, array in bundle.arrays(folder).items()}
            for folder in ("examples", "points")
        )
        return cls(bundle.path.name, bundle.manifest, examples, points, results)

    def write(self, path: Path) -> None:
        environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True)
        environment.filters["png"] = _png
        template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
        with rc_context(charts.STYLE):
            page = template.render(
                name=self.name,
                verdict=bundle_tables.verdict(self.manifest),
                trusted=(self.manifest.scores.get("closed_loop") or {}).get("passed", False),
                overview=bundle_tables.overview_rows(self.manifest),
                sections=[*self._closed_loop(), *self._offline(), *self._training()],
            )
        with new_file(path) as scratch:
            scratch.write_text(page, encoding="utf-8")

    def _closed_loop(self) -> Iterator[Section]:
        if not self.results:
            return
        titled = {cost_tables.setup_title(result.summary): result for result in self.results}
        yield Section(
            "Closed loop",
            "The runtime ran as its own process, with the simulator at the far end of real links.",
            cost_tables.cost_rows({title: result.summary for title, result in titled.items()}),
            charts.cost_over_time({title: result.trials for title, result in titled.items()}),
        )
        first = self.results[0]
        if "sweep" in first.summary:
            yield Section(
                "Cost against lost readings",
                "Each sensor, each step, is lost with this probability. These episodes ran without links.",
                cost_tables.sweep_rows(first.summary),
                charts.sweep(first.summary["sweep"], first.summary["cost"]),
            )
        shown = (first.landmarks or first.trials)[len(first.landmarks) // 2]
        if flow := field_plots.controlled(shown, self.points):
            yield Section("The flow", f"Halfway through {charts.scenario_title(shown)}.", figure=flow)
        if first.landmarks:
            yield Section(
                "The plant's own test scenarios",
                "A built-in plant's are the paper's. They are not among those of the table above.",
                figure=charts.each_scenario({title: result.landmarks for title, result in titled.items()}),
            )

    def _offline(self) -> Iterator[Section]:
        scores = self.manifest.scores
        yield Section(
            "Offline errors",
            f"On the {scores['errors_on']} episodes. Mean relative is the paper's measure; it means little "
            "for one channel that crosses zero. Below: true and predicted, in the first of those episodes.",
            bundle_tables.error_rows(scores["errors"]),
        )
        for output in self.manifest.outputs:
            example, points = self.examples[output.name], self.points.get(output.name)
            yield Section(
                "", "", figure=field_plots.compared(output, example, points, self.manifest.period_s)
            )
        yield Section(
            "Forecast error against horizon",
            "All sensors fail, and the forecaster runs on its own output. The readings are those of the "
            "demonstrations, and the error is in standard deviations of each sensor.",
            figure=charts.horizon(scores["horizon"], self.manifest.period_s),
        )
        if self.manifest.calibration:
            yield Section(
                "When sensors fail",
                "Measured on validation episodes. Past a blind budget, actuators get their safe values.",
                bundle_tables.trust_rows(self.manifest),
            )
        if self.manifest.variants:
            yield Section(
                "Float against int8",
                "Differences are relative L2 errors of the control's coefficients, on validation episodes.",
                bundle_tables.variant_rows(self.manifest),
            )

    def _training(self) -> Iterator[Section]:
        rounds, spectra = self.manifest.scores["rounds"], self.manifest.scores["spectra"]
        if "cost_ratio" in rounds[0]:
            measure, written = (
                "Closed-loop cost / expert's, with and without faults",
                ratio_text,
            )
        else:
            measure, written = "Validation error", "{:.4g}".format
        rows = [(str(r["round"]), written(r["score"]), "kept" if r["kept"] else "") for r in rounds]
        yield Section(
            "Learning curves",
            "Rounds after the first also train on readings that the forecaster filled in.",
            [("Round", measure, ""), *rows],
            charts.learning_curves(rounds),
        )
        if spectra:
            ranks = {output.name: output.rank for output in self.manifest.outputs}
            text = "Singular values of the training snapshots. The dot marks the last mode kept."
            yield Section("POD spectrum", text, figure=charts.spectra(spectra, ranks))


def _png(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return f"data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}"
