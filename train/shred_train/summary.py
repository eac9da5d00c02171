"""The typed results of training, as `run.json` stores them and as a bundle's `scores` repeat them.

The keys are a file format. This module imports no torch, so reports can use the types in any install.
"""

from collections.abc import Mapping
from typing import Literal, TypedDict

RUN_FILE = "run.json"

# Which plant made the demonstrations, as {"name": ..., "preset": ...}.
PlantDescription = Mapping[str, str]


class CurvePoint(TypedDict):
    """One point of a learning curve. Errors are root-mean-square, in the network's scaled units."""

    update: int  # gradient updates so far
    training: float
    validation: float


LearningCurve = list[CurvePoint]


class _OptionalRoundKeys(TypedDict, total=False):
    epochs: float  # passes over the training windows, by each network. Absent in older runs
    relabelled: int  # DAgger rollouts in the training data so far. Absent for an imported model
    cost_ratio: float  # closed-loop cost over the expert's. Present only if a plant scored the round
    drift: float  # the same in long episodes, capped. Only for a stateful policy, whose score it adds to


class RoundResult(_OptionalRoundKeys):
    """The outcome of one round, in which both networks were fitted and then scored."""

    round: int  # counted from 1. Round 0 is a stateful policy's linear law alone
    kept: bool  # whether the run holds this round's weights
    policy: LearningCurve
    forecaster: LearningCurve
    score: float  # the cost ratio, or without a plant the validation error. Lower is better


class HorizonErrors(TypedDict):
    """The error 1, 2, 3... steps after all sensors fail, in standard deviations of the readings."""

    forecast: list[float]
    hold: list[float]  # the baseline: repeating the last reading


# Where an imported output's scaling came from: the user's basis file, the data, or the data after a
# rotation onto the network's outputs.
ScalingSource = Literal["file", "rebuilt", "aligned"]


class ImportedOutput(TypedDict):
    """How one output of an imported model was matched to the data."""

    name: str
    modes: int | None  # None if the network gives the values themselves
    scaling: ScalingSource
    error: float  # against the data, as a share of their standard deviation


# Where an imported model came from. The functional syntax is needed because `from` is a keyword.
ImportSummary = TypedDict(
    "ImportSummary",
    {"from": str, "outputs": list[ImportedOutput], "forecaster": Literal["trained", "imported"]},
)


class EncoderSummary(TypedDict):
    """Which encoder training chose."""

    name: Literal["window", "stateful"]
    reason: str


class ImprovementSummary(TypedDict):
    """What `improve` did to a run, as measured on its twin."""

    twin: str
    cost_ratio: float  # over the policy's before it was tuned
    roughness: float  # likewise


class _OptionalScoreKeys(TypedDict, total=False):
    improved: ImprovementSummary  # present only if `improve` changed the policy
    encoder: EncoderSummary  # absent for an imported model, and from runs of the first release
    imported: ImportSummary  # present only for a model that was trained elsewhere


class TrainingScores(_OptionalScoreKeys):
    """What training measured. Export copies these into `Manifest.scores`."""

    rounds: list[RoundResult]
    spectra: dict[str, list[float]]  # the POD singular values of each compressed output
    errors_on: Literal["test", "validation", "given"]  # the episodes behind `errors` and `horizon`
    errors: dict[str, dict[str, float]]  # by output name and "forecast": mean_relative and relative_l2
    horizon: HorizonErrors


class RunSummary(TrainingScores):
    """A run's scores, together with the origin of its data."""

    episodes: dict[str, list[str]]  # the episodes' labels, for each part of the split
    plant: PlantDescription | None  # None for data that no known plant made
