"""Write a run folder: the last step of both `train` and `import_model`."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from shred_common.atomic import new_folder
from shred_data.episode import Episode
from shred_edge.report.html import Report
from shred_train.fit.checkpoints import CheckpointStore
from shred_train.kept_data import write_kept
from shred_train.run_folder import Run
from shred_train.summary import RUN_FILE, PlantDescription, TrainingScores


class RunResult(TrainingScores):
    """What `train` and `import_model` return: a run's scores, and how it was made."""

    plant: PlantDescription | None
    episodes: dict[str, int]  # how many there were in each part of the split
    settings: dict[str, Any]


def save_run(
    run: Run, out: Path, checkpoints: CheckpointStore, episodes: Sequence[Episode] = ()
) -> RunResult:
    """Write the run, its report and any episodes to keep to the folder `out`. Then delete the checkpoints."""
    report = Report.of_run(out.resolve().name, run)
    with new_folder(out, RUN_FILE) as folder:
        run.write(folder)
        if episodes:
            write_kept(folder, episodes, run.model)
        report.write(folder / "report.html")
    checkpoints.discard()
    provenance = run.provenance()
    return {
        "plant": provenance["plant"],
        "episodes": provenance["episodes"],
        "settings": provenance["settings"],
        **run.scores(),
    }
