"""The two training recipes, as tables of named choices. The `recipe` setting picks one by name.

"paper" reproduces the published method as a baseline: the README credits that paper.
`docs/guides/training.md` compares the two.
"""

from dataclasses import dataclass
from typing import Literal

# "mse" is the plain mean squared error of every coefficient. "normalised" weighs each output alike, and
# divides each squared error by the usual error of similar windows: see `LossNormaliser`.
Loss = Literal["mse", "normalised"]


@dataclass(frozen=True)
class Optimisation:
    """How gradient descent is run on one network."""

    optimiser: Literal["adam", "soap"]
    # "warmup_linear" rises over the first 5% of updates, then falls to zero. "step" drops tenfold halfway.
    schedule: Literal["warmup_linear", "step"]
    learning_rate: float  # the schedule's peak
    fine_tuning_rate: float  # the same, for a network that an earlier stage has fitted
    max_gradient_norm: float | None  # None: no clipping
    validations: int  # how many times in a stage the validation error is measured
    keep: Literal["last", "best"]  # the final weights, or those with the lowest validation error


@dataclass(frozen=True)
class Recipe:
    """Every choice in which the recipes differ."""

    # The model
    pod_rank: int | None  # None: as many modes as the `energy` setting asks for
    pod_by_component: bool  # give each component of a vector field modes of its own
    standardise_sensors: bool
    output_scaling: Literal["standard", "min_max"]
    decoder_dropout: float
    forecast_changes: bool  # forecast the change from the last reading, not the next reading itself

    # The fit
    loss: Loss
    optimisation: Optimisation
    epochs: int  # the default for the `epochs` setting
    # Train in rounds, of which the later ones add lost readings and DAgger rollouts, and bound the default
    # length by the amount of data. Otherwise there is one round of behaviour cloning.
    multiple_rounds: bool
    jitter: bool  # whether the `jitter` setting applies


SOAP = Optimisation(
    optimiser="soap",
    schedule="warmup_linear",
    learning_rate=1e-2,
    fine_tuning_rate=2e-3,
    max_gradient_norm=5.0,
    validations=10,
    keep="last",
)
ADAM = Optimisation(
    optimiser="adam",
    schedule="step",
    learning_rate=1e-3,
    fine_tuning_rate=1e-3,
    max_gradient_norm=None,
    validations=200,
    keep="best",
)

RECIPES = {
    "default": Recipe(
        pod_rank=None,
        pod_by_component=False,
        standardise_sensors=True,
        output_scaling="standard",
        decoder_dropout=0.0,
        forecast_changes=True,
        loss="normalised",
        optimisation=SOAP,
        epochs=60,
        multiple_rounds=True,
        jitter=True,
    ),
    "paper": Recipe(
        pod_rank=15,
        pod_by_component=True,
        standardise_sensors=False,
        output_scaling="min_max",
        decoder_dropout=0.1,
        forecast_changes=False,
        loss="mse",
        optimisation=ADAM,
        epochs=200,
        multiple_rounds=False,
        jitter=False,
    ),
}
