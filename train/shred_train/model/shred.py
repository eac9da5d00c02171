"""A trained controller on the desktop: the networks on whole windows, with their scaling and bases."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from shred_common.arrays import Float32, Float64
from shred_data.episode import Snapshots
from shred_runtime.bundle.manifest import Manifest, Output, spans
from shred_train.model.networks import Forecaster, Policy
from shred_train.model.windows import Kind, Windows

BATCH = 512  # windows at a time, where no gradient is needed


@dataclass(frozen=True)
class Model:
    manifest: Manifest
    policy: Policy
    forecaster: Forecaster
    bases: Mapping[str, Float32]  # (rank, size), for each compressed output
    points: Mapping[str, Snapshots]  # where the values of a field lie, if the data said

    def scaled(self, readings: Snapshots) -> Tensor:
        scaling = self.manifest.scaling
        scaled = (readings - scaling["offset"]) / scaling["scale"]
        return torch.as_tensor(scaled, dtype=torch.float32, device=self.policy.scale.device)

    def windows(
        self, readings: Snapshots, coefficients: Snapshots, kind: Kind, rows: Snapshots | None = None
    ) -> Windows:
        """One episode. rows: what the policy was given, where that was not the readings."""
        targets = (torch.tensor(coefficients).to(self.policy.scale) - self.policy.offset) / self.policy.scale
        padding = self.scaled(np.array(self.manifest.padding))
        given = self.scaled(readings if rows is None else rows)
        return Windows.of_episode(self.manifest.window, padding, given, self.scaled(readings), targets, kind)

    @torch.no_grad()
    def latents(self, windows: Windows) -> Tensor:
        """The policy's latent at every row that the forecaster will read. It is zero in the padding."""
        index = torch.arange(len(windows.rows), device=windows.ends.device)
        following = windows.ends[torch.searchsorted(windows.ends, index).clamp(max=len(windows.ends) - 1)]
        needed = (windows.steps >= 0) & (index <= following) & (following - index <= windows.length)
        latents = windows.rows.new_zeros(len(index), self.policy.lstm.hidden_size)
        for ends in index[needed].split(BATCH):
            latents[ends] = self.policy.encode(windows.gather(windows.rows, ends))
        return latents

    def forecast(self, windows: Windows, latents: Tensor, ends: Tensor) -> Tensor:
        """The forecast of the rows `ends`, from the windows just before them."""
        forecast: Tensor = self.forecaster(
            windows.gather(windows.rows, ends - 1), windows.gather(latents, ends - 1)
        )
        return forecast

    @torch.no_grad()
    def fill(self, windows: Windows, missing: Tensor, turns: Iterable[Tensor]) -> Windows:
        """Put the forecast in place of each `missing` value, for one batch of rows after another."""
        filled, latents = replace(windows, rows=windows.rows.clone()), self.latents(windows)
        for turn in turns:
            for ends in turn.split(BATCH):
                forecast = self.forecast(filled, latents, ends)
                filled.rows[ends] = torch.where(missing[ends], forecast, filled.rows[ends])
                latents[ends] = self.policy.encode(filled.gather(filled.rows, ends))
        return filled

    @torch.no_grad()
    def trace(self, readings: Float64) -> tuple[Float32, Float64]:
        """For one episode, NaN where missing: every output's coefficients, and each step's forecast."""
        windows = self.windows(readings, np.zeros((len(readings), len(self.policy.scale))), Kind.CLEAN)
        if (missing := ~windows.rows.isfinite()).any():
            windows = self.fill(windows, missing, windows.ends.split(1))
        latents = self.latents(windows)
        coefficients = self.policy.offset + self.policy.scale * self.policy.decoder(latents[windows.ends])
        forecasts = torch.cat([self.forecast(windows, latents, ends) for ends in windows.ends.split(BATCH)])
        scaling = self.manifest.scaling
        return coefficients.cpu().numpy(), forecasts.cpu().numpy() * scaling["scale"] + scaling["offset"]

    def decode(self, coefficients: Float32) -> dict[str, Snapshots]:
        return {
            name: coefficients[:, span] @ self.bases[name] if name in self.bases else coefficients[:, span]
            for name, span in spans(self.manifest.outputs).items()
        }


def encode(
    outputs: Iterable[Output], bases: Mapping[str, Float32], values: Mapping[str, Snapshots]
) -> Snapshots:
    """The coefficients of these outputs' values, side by side."""
    return np.hstack([values[o.name] @ bases[o.name].T if o.compressed else values[o.name] for o in outputs])
