"""Data and models laid out as shred-c's are, in plain torch and NumPy, with nothing of ours in them."""

import functools
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import torch
from torch import nn

from testkit.scratch import lasting_folder

LAG, UPDATES, RANKS = 4, 900, {"control": 6, "velocity": 4}
PRESSURES, NODES = [3, 7], [5]
SENSORS = ["pressure[3,7]", "reference[0::2][5]"]


def flows(trajectories, seed=1, steps=21):
    """Make trajectories of fields, with the components of each vector field interleaved.

    The control is one step shorter than the rest, and two of its modes have the same energy.
    """
    waves = np.random.default_rng(seed).uniform(-1, 1, (trajectories, steps, 3))
    before = np.pad(waves[:, :-1], [(0, 0), (1, 0), (0, 0)])
    rng = np.random.default_rng(0)

    def field(points, *components):
        shapes = [np.linalg.qr(rng.normal(size=(points, part.shape[-1])))[0].T for part in components]
        parts = [part @ shape for part, shape in zip(components, shapes, strict=True)]
        return np.stack(parts, axis=-1).reshape(trajectories, steps, -1)

    pressure, reference = field(12, waves), field(10, before, before)
    pressure[..., PRESSURES], reference[..., 2 * NODES[0]] = waves[..., :2], waves[..., 2]
    return {
        "velocity": field(10, before[..., :2] * [1, 0.4], before[..., :0:-1] * [0.7, 0.3]),
        "pressure": pressure,
        "reference": reference,
        "control": field(15, waves * [1, 1, 0.4], waves[..., ::-1] * [0.8, 0.5, 0.2])[:, :-1],
        "parameters": np.repeat(waves[:, :1, :2], steps, axis=1),
    }


def readings_of(data):
    """Take the readings that `SENSORS` names: (trajectories, steps, sensors)."""
    pressures, velocities = data["pressure"][..., PRESSURES], data["reference"][..., ::2][..., NODES]
    return np.concatenate([pressures, velocities], axis=2)[:, :-1]


def windows(series):
    """Cut (trajectories, steps, channels) into zero-padded windows of `LAG` rows."""
    padded = nn.functional.pad(torch.as_tensor(series, dtype=torch.float32), (0, 0, LAG - 1, 0))
    return torch.stack([rows[k : k + LAG] for rows in padded for k in range(series.shape[1])])


class Shred(nn.Module):
    """A policy with the layer names of shred-c's."""

    def __init__(self, widths=(16, 64, 56, 48), outputs=10):
        super().__init__()
        self.lstm = nn.LSTM(3, widths[0], 2, batch_first=True)
        hidden = [
            layer for pair in pairwise(widths) for layer in (nn.Linear(*pair), nn.Dropout(0), nn.ReLU())
        ]
        self.decoder = nn.Sequential(*hidden, nn.Linear(widths[-1], outputs))

    def latent(self, x):
        return self.lstm(x)[1][0][-1]


class Forecaster(nn.Module):
    """A forecaster with the layer names of shred-c's."""

    def __init__(self):
        super().__init__()
        self.lstm, self.projection = nn.LSTM(3 + 16, 9, 2, batch_first=True), nn.Linear(9, 3)


@functools.cache
def trained():
    """Train a policy, once, on the first 16 of 32 trajectories.

    The result has both networks, a stand-in for shred-c's data manager, and a `folder` with data.npz,
    shred.pt and forecaster.pt.
    """
    data, folder = flows(32), lasting_folder()
    manager, targets = SimpleNamespace(dims=dict.fromkeys(RANKS, 2), proj_POD={}, scaler={}), []
    for name, rank in RANKS.items():
        for index in range(2):
            snapshots = data[name][:16, :20, index::2].reshape(320, -1)
            modes = np.linalg.svd(snapshots, full_matrices=False)[2][: rank // 2]
            low, high = (end(snapshots @ modes.T, axis=0) for end in (np.min, np.max))
            manager.proj_POD[f"{name}_{index}"] = modes
            manager.scaler[f"{name}_{index}"] = SimpleNamespace(data_min_=low, data_max_=high)
            targets.append((snapshots @ modes.T - low) / (high - low))
    torch.manual_seed(0)
    shred, forecaster = Shred(), Forecaster()
    x, y = windows(readings_of(data)[:16]), torch.tensor(np.hstack(targets)).float()
    optimiser = torch.optim.Adam(shred.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 0.02, total_steps=UPDATES)
    for batch in torch.randint(len(x), (UPDATES, 64)):
        optimiser.zero_grad()
        (shred.decoder(shred.latent(x[batch])) - y[batch]).square().mean().backward()
        optimiser.step()
        schedule.step()
    np.savez(folder / "data.npz", **data)
    torch.save(shred.state_dict(), folder / "shred.pt")
    torch.save(forecaster.state_dict(), folder / "forecaster.pt")
    return SimpleNamespace(folder=folder, shred=shred, forecaster=forecaster, manager=manager)


@torch.no_grad()
def by_plain_torch(model, readings):
    """Compute each field at each step of one episode, and the forecast of the step after."""
    latents = model.shred.latent(windows(readings[None]))
    outputs, parts = model.shred.decoder(latents).double().numpy(), {name: [] for name in RANKS}
    for key, modes in model.manager.proj_POD.items():
        (ours, outputs), scaler = np.hsplit(outputs, [len(modes)]), model.manager.scaler[key]
        parts[key[:-2]].append((scaler.data_min_ + ours * (scaler.data_max_ - scaler.data_min_)) @ modes)
    history = windows(np.hstack([readings, latents])[None])
    forecasts = model.forecaster.projection(model.forecaster.lstm(history)[1][0][-1]).numpy()
    fields = {name: np.stack(part, axis=-1).reshape(len(readings), -1) for name, part in parts.items()}
    return fields, forecasts
