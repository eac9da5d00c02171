"""Untrained models of any shape, and the SHRED equations written out plainly to check them against."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import nn

from shred_export.bundle import build_bundle
from shred_runtime.bundle.manifest import Manifest, Output
from shred_train.model.build import networks
from shred_train.model.shred import Model
from shred_train.run_folder import Run
from shred_train.settings import Settings
from shred_train.stateful.linear_law import LinearLaw
from shred_train.stateful.model import StatefulModel
from shred_train.stateful.network import Network

OUTPUTS = [
    Output("jets", "control", size=20, rank=3, compressed=True),
    Output("motor", "control", size=1, rank=1, compressed=False),
    Output("state", "estimate", size=30, rank=2, compressed=True),
]


def random_model(sensors=3, window=5, seed=0, delayed=False, **sizes):
    """Return a model with random weights, and its settings. `sizes` are keys of `Settings`.

    Its scaling, padding and carry are all far from neutral, so that a mistake in any of them shows.
    """
    rng, settings = np.random.default_rng(seed), replace(Settings(window=window), **sizes)
    manifest = Manifest(
        [f"s{index}" for index in range(sensors)],
        OUTPUTS,
        0.01,
        window,
        scaling={"offset": rng.normal(size=sensors).tolist(), "scale": rng.uniform(0.5, 2, sensors).tolist()},
        padding=rng.normal(size=sensors).tolist(),
        limits={"sensors": {"low": [-4.0] * sensors, "high": [4.0] * sensors}, "controls": {}},
        delayed=delayed,
    )
    torch.manual_seed(seed)
    policy, forecaster = networks(manifest, settings)
    with torch.no_grad():
        for weight in (*policy.parameters(), *forecaster.parameters()):
            weight *= 2
        policy.offset.normal_()
        policy.scale.uniform_(0.5, 2)
        forecaster.carry.uniform_(0, 0.9)
        forecaster.stride.uniform_(0.2, 1)
    bases = {
        output.name: np.linalg.qr(rng.normal(size=(output.size, output.rank)))[0].T.astype(np.float32)
        for output in OUTPUTS
        if output.compressed
    }
    return Model(manifest, policy, forecaster, bases, {}), settings


def random_bundle(path=Path("random.shred"), **shape):
    """Return a `random_model` of this shape, and its exported bundle in memory."""
    model, settings = random_model(**shape)
    return model, bundle_of(model, settings, path)


def random_stateful_model(sensors, hidden, decoder, controls, reads_shortfall=False):
    """Return a stateful model that is an LSTM and its decoder alone, with weights as torch draws them."""
    names, zeros = [f"s{index}" for index in range(sensors)], [0.0] * sensors
    manifest = Manifest(
        names,
        [Output("control", "control", controls, controls, compressed=False)],
        0.01,
        1,
        scaling={"offset": zeros, "scale": [1.0] * sensors},
        padding=zeros,
        limits={"sensors": {"low": [-4.0] * sensors, "high": [4.0] * sensors}, "controls": {}},
        encoder="stateful",
    )
    torch.manual_seed(0)
    inputs, (first, second) = 3 * sensors + controls * reads_shortfall, decoder
    scales = torch.ones(controls), torch.ones(sensors)
    network = Network(hidden, torch.eye(inputs, inputs + 1), *scales, torch.zeros(controls))
    network.decoder = nn.Sequential(nn.Linear(hidden, first), nn.ReLU(), nn.Linear(first, second), nn.ReLU())
    network.head, network.forecast = nn.Linear(second, controls), nn.Linear(hidden, sensors)
    law, forecast = LinearLaw.zero(0, sensors, controls), np.zeros((sensors, 4 * sensors + 1))
    offset, scale, row_range = np.zeros(controls), np.ones(controls), np.outer([-4, 4], np.ones(sensors))
    return StatefulModel(
        manifest, {}, {}, offset, scale, law, forecast, np.zeros(sensors), row_range, network
    )


def bundle_of(model, settings=None, path=Path("random.shred")):
    """Export a model in memory, with random readings for validation."""
    readings = np.random.default_rng(1).normal(size=(60, len(model.manifest.sensors)))
    validation = [(readings, model.trace(readings)[0][:, : sum(model.manifest.control_ranks.values())])]
    summary = {"episodes": {}, "plant": None, "errors": {}, "errors_on": "validation"}
    return build_bundle(Run(model, settings or Settings(), summary, validation, {}), path)


@torch.no_grad()
def by_the_paper(model, readings):
    """Compute û = Ψ f_X(f_T(s)) on each whole window, with ŝ = φ(s, z) in place of missing readings.

    This is the slow, obvious reference for the runtime. It returns each step's command, state and forecast.
    """
    manifest, policy, forecaster = model.manifest, model.policy, model.forecaster
    offset, scale, length = *map(np.array, manifest.scaling.values()), manifest.window
    s = [torch.tensor((manifest.padding - offset) / scale).float()] * length
    z = [torch.zeros(policy.lstm.hidden_size)] * length
    steps = []
    for reading in readings:
        history = torch.cat([torch.stack(s[-length:]), torch.stack(z[-length:])], dim=1)
        forecast = forecaster.carry * s[-1] + forecaster.stride * forecaster.projection(
            forecaster.lstm(history)[0][-1]
        )
        measured = torch.tensor((reading - offset) / scale).float()
        s.append(torch.where(measured.isnan(), forecast, measured))
        window = s[-length:-1] if manifest.delayed else s[-length:]
        z.append(policy.norm(policy.lstm(torch.stack(window))[0][-1]))
        a = (policy.offset + policy.scale * policy.decoder(z[-1])).numpy()
        steps.append(
            {
                "command": np.r_[a[:3] @ model.bases["jets"], a[3]],
                "state": a[4:] @ model.bases["state"],
                "forecast": forecast.numpy() * scale + offset,
            }
        )
    return steps
