"""SHRED's two networks. Both read a whole window, (batch, window, channels), from a zero state."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from shred_train.recipes import RECIPES
from shred_train.settings import Settings

CELLS = {"lstm": nn.LSTM, "gru": nn.GRU}


class Policy(nn.Module):
    """The policy, f_X(f_T(s)): an LSTM encodes a window of readings, and a shallow decoder gives outputs.

    The coefficients are `offset + scale * output`. A `delayed` policy ignores the window's last row, as
    models from PySHRED 1.0 do.
    """

    offset: Tensor
    scale: Tensor

    def __init__(self, sensors: int, outputs: int, settings: Settings, delayed: bool = False) -> None:
        super().__init__()
        self.delayed = delayed
        # A GRU too goes by this name, which run folders store.
        self.lstm: nn.RNNBase = CELLS[settings.cell](
            sensors, settings.hidden, settings.layers, batch_first=True
        )
        self.norm = nn.LayerNorm(settings.hidden) if settings.layer_norm else nn.Identity()
        widths = [settings.hidden, *settings.decoder]
        dropout = RECIPES[settings.recipe].decoder_dropout
        stack: list[nn.Module] = []
        for inputs, width in pairwise(widths):
            stack += [nn.Linear(inputs, width), nn.Dropout(dropout), nn.ReLU()]
        self.decoder = nn.Sequential(*stack, nn.Linear(widths[-1], outputs))
        self.register_buffer("offset", torch.zeros(outputs))
        self.register_buffer("scale", torch.ones(outputs))

    def encode(self, windows: Tensor) -> Tensor:
        """Return each window's latent, (batch, hidden): the LSTM's summary of it."""
        latents: Tensor = self.norm(self.lstm(windows)[0][:, -2 if self.delayed else -1])
        return latents

    def forward(self, windows: Tensor) -> Tensor:
        outputs: Tensor = self.decoder(self.encode(windows))
        return outputs


class Forecaster(nn.Module):
    """The forecaster, φ(s, z): the next reading, from a window of readings and of the policy's latents.

    The forecast is `carry * last reading + stride * output`, in scaled units. With `carry` at one the
    network gives the change from the last reading, and at zero the reading itself.
    """

    carry: Tensor
    stride: Tensor

    def __init__(self, sensors: int, settings: Settings) -> None:
        super().__init__()
        hidden = settings.forecaster_hidden or settings.hidden
        self.lstm = nn.LSTM(sensors + settings.hidden, hidden, settings.forecaster_layers, batch_first=True)
        self.projection = nn.Linear(hidden, sensors)
        self.register_buffer("carry", torch.zeros(sensors))
        self.register_buffer("stride", torch.ones(sensors))

    def forward(self, windows: Tensor, latents: Tensor) -> Tensor:
        change: Tensor = self.projection(self.lstm(torch.cat([windows, latents], dim=2))[0][:, -1])
        return self.carry * windows[:, -1] + self.stride * change
