"""The last step of training and of importing."""

from pathlib import Path
from typing import Any

from shred_common.atomic import new_folder
from shred_edge.report.html import Report
from shred_train.fit.checkpoints import CheckpointStore
from shred_train.run_folder import RUN_FILE, Run


def save_run(run: Run, out: Path, checkpoints: CheckpointStore) -> dict[str, Any]:
    """Write the run folder with its report, and return the run's provenance and scores."""
    report = Report(out.resolve().name, run.manifest(), run.examples, run.model.points)
    with new_folder(out, RUN_FILE) as folder:
        run.write(folder)
        report.write(folder / "report.html")
    checkpoints.discard()
    return {**run.provenance(), **run.scores()}
