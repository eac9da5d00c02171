"""A whole stateful policy as training runs it. Exported bundles are checked against it."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray

from shred_common.arrays import Float32, Float64
from shred_data.episode import Snapshots
from shred_runtime.bundle.manifest import Manifest
from shred_train.model.shred import Model
from shred_train.stateful.linear_law import LinearLaw, with_one
from shred_train.stateful.network import Network
from shred_train.stateful.series import Series, stack

FORECAST_CHANGES = 3  # past changes of the row that the linear forecast reads


class Run(NamedTuple):
    """What a policy did at each step of an episode, in scaled units."""

    rows: Float64  # with forecasts in place of missing readings
    coefficients: Float64  # the commands, then the estimates
    forecasts: Float64  # of each row, made the step before


@dataclass(frozen=True)
class StatefulModel:
    """A linear law, a linear forecast, and perhaps a network that corrects both and gives the estimates.

    Coefficients are `offset + scale * scaled`.
    """

    manifest: Manifest
    bases: Mapping[str, Float32]
    points: Mapping[str, Snapshots]
    offset: Float64
    scale: Float64
    law: LinearLaw
    forecast: Float64  # (sensors, features): the row's next change, from `forecast_features`
    first_row: Float64  # the forecast of an episode's first row
    row_range: Float64  # (2, sensors): no forecast leads further out of this than the row already is
    network: Network | None = None

    @property
    def controls(self) -> int:
        """How many of the coefficients are commands."""
        return len(self.law.low)

    def scaled(self, readings: Snapshots) -> Float64:
        scaling = self.manifest.scaling
        return np.asarray((readings - scaling["offset"]) / scaling["scale"], np.float64)

    def trace(self, readings: Float64, shortfall: Float64 | None = None) -> tuple[Float32, Float64]:
        """As `Model.trace`. `shortfall`, (steps, controls), is what was applied, less the command."""
        shortfall = np.zeros((len(readings), self.controls)) if shortfall is None else shortfall
        (run,) = self.run([self.scaled(readings)], [shortfall / self.scale[: self.controls]])
        scaling = self.manifest.scaling
        coefficients = (self.offset + self.scale * run.coefficients).astype(np.float32)
        return coefficients, run.forecasts * scaling["scale"] + scaling["offset"]

    @torch.no_grad()
    def run(self, readings: Sequence[Float64], shortfalls: Sequence[Float64]) -> list[Run]:
        """Run several episodes side by side, free: on the policy's own forecasts, commands and memory."""
        rows, shortfall = stack(readings), stack(shortfalls)
        missing = ~np.isfinite(rows)
        forecasts = np.empty((len(rows) + 1, *rows.shape[1:]))
        coefficients = np.zeros((*rows.shape[:2], len(self.scale)))
        gains, forecasts[0], lstm = np.ones_like(shortfall), self.first_row, None
        # The steps from one gap to the next can be taken at once.
        gaps = np.flatnonzero(missing.any(axis=(1, 2))).tolist()
        for first, stop in zip([0, *gaps], [*gaps, len(rows)], strict=True):
            if first == stop:
                continue
            now, since = slice(first, stop), max(first - FORECAST_CHANGES, 0)
            rows[first] = np.where(missing[first], forecasts[first], rows[first])
            features = forecast_features(rows[since:stop])[first - since :]
            ahead = rows[now] + features @ self.forecast.T
            if self.network:
                inputs = network_inputs(features, missing[now], shortfall[now])
                coefficients[now], gains[now], correction, lstm = self.network(inputs, lstm)
                ahead += correction.numpy()
            low, high = self.row_range
            forecasts[first + 1 : stop + 1] = ahead.clip(
                np.minimum(low, rows[now]), np.maximum(high, rows[now])
            )
        commands = coefficients[..., : self.controls]
        commands[:] = self.law.run(rows, commands, gains, shortfall).command
        return [
            Run(rows[: len(each), index], coefficients[: len(each), index], forecasts[: len(each), index])
            for index, each in enumerate(readings)
        ]

    @torch.no_grad()
    def network_terms(self, series: Series) -> tuple[Float64, Float64]:
        """What the network adds to each command along an episode, and the gain of each integrator."""
        if not self.network:
            return np.zeros_like(series.shortfall), np.ones_like(series.shortfall)
        inputs = network_inputs(forecast_features(series.rows), series.missing, series.shortfall)
        outputs = self.network(inputs[:, None])
        return outputs.coefficients[:, 0, : self.controls].double().numpy(), outputs.gains[
            :, 0
        ].double().numpy()

    def arrays(self) -> dict[str, NDArray[Any]]:
        """All that was fitted, by name, as a run folder stores it."""
        network = self.network.state_dict() if self.network else {}
        return {
            **{
                name: getattr(self, name)
                for name in ("offset", "scale", "forecast", "first_row", "row_range")
            },
            **{f"law.{name}": array for name, array in asdict(self.law).items()},
            **{f"network.{name}": tensor.numpy() for name, tensor in network.items()},
        }

    @classmethod
    def from_arrays(
        cls,
        manifest: Manifest,
        bases: Mapping[str, Float32],
        points: Mapping[str, Snapshots],
        arrays: Mapping[str, NDArray[Any]],
    ) -> "StatefulModel":
        def group(prefix: str) -> dict[str, Any]:
            return {
                key.removeprefix(prefix): array for key, array in arrays.items() if key.startswith(prefix)
            }

        state = {name: torch.tensor(array) for name, array in group("network.").items()}
        network = Network.from_state(state) if state else None
        plain = {name: array for name, array in arrays.items() if "." not in name}
        return cls(manifest, bases, points, **plain, law=LinearLaw(**group("law.")), network=network)


AnyModel: TypeAlias = Model | StatefulModel  # a policy with either encoder


def forecast_features(rows: Float64) -> Float64:
    """For rows, (steps, ..., sensors): each row, its last few changes from the newest back, and a 1."""
    changes = np.diff(rows, axis=0, prepend=rows[:1].repeat(FORECAST_CHANGES, axis=0))
    lagged = [changes[FORECAST_CHANGES - 1 - lag :][: len(rows)] for lag in range(FORECAST_CHANGES)]
    return with_one(np.concatenate([rows, *lagged], axis=-1))


def network_inputs(features: Float64, missing: NDArray[Any], shortfall: Float64) -> torch.Tensor:
    """The network's inputs, given those of the linear forecast."""
    sensors = missing.shape[-1]
    parts = [features[..., sensors : 2 * sensors], features[..., :sensors], missing, shortfall]
    return torch.tensor(np.concatenate(parts, axis=-1), dtype=torch.float32)
