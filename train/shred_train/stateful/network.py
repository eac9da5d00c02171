"""The nonlinear path of a stateful policy: one LSTM that is never reset, and a shallow decoder."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from shred_runtime.inference.stateful_equations import MAX_GAIN, MIN_GAIN

UNIT_GAIN = math.log((1 - MIN_GAIN) / (MAX_GAIN - 1))  # the logit at which an integrator's gain is 1


class Outputs(NamedTuple):
    """What the network gives at each step, in scaled units. Each has the leading dimensions of its inputs."""

    coefficients: Tensor  # the correction of each command, then the estimates
    gains: Tensor  # for each command: the factor on what its integrator sums
    forecast: Tensor  # the correction of the linear forecast
    state: Tensor  # (2, batch, hidden): h and c after the last step


class Network(nn.Module):
    """It begins by giving nothing, so that training starts from the linear law.

    Its input is a row's change, the row and the flags of missing readings. It is never given a command, so
    it cannot learn to copy the expert's last. Nor is it given the shortfall, which is not known until the
    command has left, though a stored network whose `features` are wide enough still reads it.

    Attributes:
        features: (features, inputs + 1). A fixed map that brings the inputs to a like size, and adds the
            tracking errors.
        output_scale: The size of what the linear law leaves of each coefficient. 0 leaves the law alone.
        forecast_scale: The same for the linear forecast.
        scheduled: 1 for each command whose integrator's gain may vary.
    """

    features: Tensor
    output_scale: Tensor
    forecast_scale: Tensor
    scheduled: Tensor

    def __init__(
        self, hidden: int, features: Tensor, output_scale: Tensor, forecast_scale: Tensor, scheduled: Tensor
    ) -> None:
        super().__init__()
        self.register_buffer("features", features.float())
        self.register_buffer("output_scale", output_scale.float())
        self.register_buffer("forecast_scale", forecast_scale.float())
        self.register_buffer("scheduled", scheduled.float())
        width = hidden * 4 // 3
        self.lstm = nn.LSTM(len(features), hidden)
        self.decoder = nn.Sequential(nn.Linear(hidden, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU())
        self.head = nn.Linear(width, len(output_scale))
        self.gain = nn.Linear(width, len(scheduled)) if scheduled.any() else None
        self.forecast = nn.Linear(hidden, len(forecast_scale))
        for layer in filter(None, (self.head, self.gain, self.forecast)):
            nn.init.zeros_(layer.weight)
            nn.init.zeros_(layer.bias)

    @classmethod
    def from_state(cls, state: dict[str, Tensor]) -> "Network":
        buffers = (state[name] for name in ("features", "output_scale", "forecast_scale", "scheduled"))
        network = cls(state["lstm.weight_hh_l0"].shape[1], *buffers)
        network.load_state_dict(state)
        return network

    def forward(self, inputs: Tensor, state: Tensor | None = None) -> Outputs:
        """Run over inputs, (steps, batch, inputs), from a state or from the start."""
        features = inputs[..., : self.features.shape[1] - 1] @ self.features[:, :-1].T + self.features[:, -1]
        latents, last = self.lstm(features, None if state is None else state.split(1))
        decoded = self.decoder(latents)
        gains = decoded.new_ones(*decoded.shape[:-1], len(self.scheduled))
        if self.gain:
            share = torch.sigmoid(self.scheduled * self.gain(decoded) + UNIT_GAIN)
            gains = MIN_GAIN + (MAX_GAIN - MIN_GAIN) * share
        coefficients = self.output_scale * self.head(decoded)
        return Outputs(coefficients, gains, self.forecast_scale * self.forecast(latents), torch.cat(last))
