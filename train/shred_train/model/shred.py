"""The whole model in torch, evaluated on complete windows. Exported bundles are checked against it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from shred_common.arrays import Float32, Float64
from shred_data.episode import Snapshots
from shred_runtime.bundle.manifest import Manifest, Output, spans
from shred_train.model.networks import Forecaster, Policy
from shred_train.model.windows import Kind, Windows

INFERENCE_BATCH = 512  # windows at a time, where no gradient is needed
UNLIMITED = 1e30  # stands for infinity, which the exported graphs cannot hold


@dataclass(frozen=True)
class Model:
    """Both networks, with the scaling and POD bases that connect them to physical units.

    The policy gives coefficients: a compressed output's POD coefficients, or another output's own values.
    """

    manifest: Manifest
    policy: Policy
    forecaster: Forecaster
    bases: Mapping[str, Float32]  # (rank, size), for each compressed output
    points: Mapping[str, Snapshots]  # where the values of a field lie, if the data said

    def scaled(self, readings: Snapshots) -> Tensor:
        """Convert readings, (..., sensors), from their own units to those of the networks."""
        scaling = self.manifest.scaling
        scaled = (readings - scaling["offset"]) / scaling["scale"]
        return torch.as_tensor(scaled, dtype=torch.float32, device=self.policy.scale.device)

    def limits(self) -> tuple[Tensor, Tensor]:
        """The lowest and highest value of each coefficient, in its own units."""
        limits = self.policy.scale.new_tensor([[-UNLIMITED], [UNLIMITED]]).repeat(1, len(self.policy.scale))
        if saturation := self.manifest.saturation:
            limits[:, : len(saturation[0])] = limits.new_tensor(saturation)
        return limits[0], limits[1]

    def windows(
        self, readings: Snapshots, coefficients: Snapshots, kind: Kind, rows: Snapshots | None = None
    ) -> Windows:
        """Scale one episode, and make a window for each of its steps.

        Args:
            readings: The true readings, (steps, sensors).
            coefficients: The policy's targets, (steps, coefficients).
            kind: Where the episode came from.
            rows: What the policy was given, if that differs from `readings`.
        """
        targets = (torch.tensor(coefficients).to(self.policy.scale) - self.policy.offset) / self.policy.scale
        padding = self.scaled(np.array(self.manifest.padding))
        inputs = self.scaled(readings if rows is None else rows)
        return Windows.of_episode(self.manifest.window, padding, inputs, self.scaled(readings), targets, kind)

    @torch.no_grad()
    def latents(self, windows: Windows) -> Tensor:
        """Compute the policy's latent at each row that the forecaster will read. Other rows get zeros."""
        index = torch.arange(len(windows.rows), device=windows.ends.device)
        following = windows.ends[torch.searchsorted(windows.ends, index).clamp(max=len(windows.ends) - 1)]
        needed = (windows.steps >= 0) & (index <= following) & (following - index <= windows.length)
        latents = windows.rows.new_zeros(len(index), self.policy.lstm.hidden_size)
        for ends in index[needed].split(INFERENCE_BATCH):
            latents[ends] = self.policy.encode(windows.gather(windows.rows, ends))
        return latents

    def forecast(self, windows: Windows, latents: Tensor, ends: Tensor) -> Tensor:
        """Forecast the rows `ends`, each from the window just before it. The result is scaled."""
        forecast: Tensor = self.forecaster(
            windows.gather(windows.rows, ends - 1), windows.gather(latents, ends - 1)
        )
        return forecast

    @torch.no_grad()
    def fill(self, windows: Windows, missing: Tensor, batches: Iterable[Tensor]) -> Windows:
        """Return a copy of the windows with the forecast in place of each `missing` value.

        `batches` lists the rows to fill in order of time, since each forecast reads the earlier ones.
        """
        filled, latents = replace(windows, rows=windows.rows.clone()), self.latents(windows)
        for batch in batches:
            for ends in batch.split(INFERENCE_BATCH):
                forecast = self.forecast(filled, latents, ends)
                filled.rows[ends] = torch.where(missing[ends], forecast, filled.rows[ends])
                latents[ends] = self.policy.encode(filled.gather(filled.rows, ends))
        return filled

    @torch.no_grad()
    def trace(self, readings: Float64) -> tuple[Float32, Float64]:
        """Run the model over one episode, with forecasts in place of missing readings.

        Args:
            readings: (steps, sensors), NaN where missing.

        Returns:
            Every output's coefficients, (steps, coefficients), and the forecast that was made of each
            step's readings, (steps, sensors).
        """
        windows = self.windows(readings, np.zeros((len(readings), len(self.policy.scale))), Kind.CLEAN)
        if (missing := ~windows.rows.isfinite()).any():
            windows = self.fill(windows, missing, windows.ends.split(1))
        latents = self.latents(windows)
        coefficients = self.policy.offset + self.policy.scale * self.policy.decoder(latents[windows.ends])
        coefficients = coefficients.clamp(*self.limits())
        forecasts = torch.cat(
            [self.forecast(windows, latents, ends) for ends in windows.ends.split(INFERENCE_BATCH)]
        )
        scaling = self.manifest.scaling
        return coefficients.cpu().numpy(), forecasts.cpu().numpy() * scaling["scale"] + scaling["offset"]


def decode(
    outputs: Sequence[Output], bases: Mapping[str, Float32], coefficients: Float32
) -> dict[str, Snapshots]:
    """Expand coefficients, (steps, coefficients), into each output's values, (steps, size)."""
    return {
        name: coefficients[:, span] @ bases[name] if name in bases else coefficients[:, span]
        for name, span in spans(outputs).items()
    }


def encode(
    outputs: Iterable[Output], bases: Mapping[str, Float32], values: Mapping[str, Snapshots]
) -> Snapshots:
    """Project these outputs' values onto their bases, and put the coefficients side by side."""
    return np.hstack([values[o.name] @ bases[o.name].T if o.compressed else values[o.name] for o in outputs])
