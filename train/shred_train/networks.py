"""The paper's two networks. Both read a whole window, (batch, window, channels), from a zero state."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn


class Policy(nn.Module):
    """f_X(f_T(s)): an LSTM, then a shallow decoder. Coefficients are `offset + scale * output`."""

    offset: Tensor
    scale: Tensor

    def __init__(
        self, sensors: int, outputs: int, hidden: int, layers: int, decoder: Sequence[int], dropout: float
    ) -> None:
        super().__init__()
        self.lstm = nn.LSTM(sensors, hidden, layers, batch_first=True)
        widths = [hidden, *decoder]
        stack: list[nn.Module] = []
        for inputs, width in pairwise(widths):
            stack += [nn.Linear(inputs, width), nn.Dropout(dropout), nn.ReLU()]
        self.decoder = nn.Sequential(*stack, nn.Linear(widths[-1], outputs))
        self.register_buffer("offset", torch.zeros(outputs))
        self.register_buffer("scale", torch.ones(outputs))

    def encode(self, windows: Tensor) -> Tensor:
        latents: Tensor = self.lstm(windows)[0][:, -1]
        return latents

    def forward(self, windows: Tensor) -> Tensor:
        outputs: Tensor = self.decoder(self.encode(windows))
        return outputs


class Forecaster(nn.Module):
    """φ(s, z): the next reading, from a window of readings and of the policy's latents.

    With `carry` one it forecasts the change from the last reading, in units of `stride`.
    """

    carry: Tensor
    stride: Tensor

    def __init__(self, sensors: int, hidden: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(sensors + hidden, hidden, batch_first=True)
        self.projection = nn.Linear(hidden, sensors)
        self.register_buffer("carry", torch.zeros(sensors))
        self.register_buffer("stride", torch.ones(sensors))

    def forward(self, windows: Tensor, latents: Tensor) -> Tensor:
        change: Tensor = self.projection(self.lstm(torch.cat([windows, latents], dim=2))[0][:, -1])
        return self.carry * windows[:, -1] + self.stride * change
