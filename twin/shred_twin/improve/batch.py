"""Many closed loops at once: each of some variants of a policy, in each of some scenarios on a twin."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from shred_common.arrays import Float64
from shred_train.stateful.linear_law import LinearLaw
from shred_train.stateful.model import StatefulModel, forecast_features, network_inputs
from shred_twin.dynamics import Past
from shred_twin.plant import Scenario, ScenarioInputs, rounded, with_errors
from shred_twin.twin import Twin


class Runs(NamedTuple):
    """What happened, in the user's units, as (steps, variants, scenarios, values)."""

    values: Float64  # the readings after each step, without noise
    commands: Float64


class Batch:
    """The first `steps` of some scenarios, which run as they would on a `TwinPlant`."""

    def __init__(self, twin: Twin, model: StatefulModel, scenarios: Sequence[Scenario], steps: int) -> None:
        self._twin, self._model, self._steps = twin, model, steps
        self._scenarios = scenarios = sorted(scenarios, key=lambda scenario: scenario.member)
        inputs = zip(*(scenario.inputs(twin) for scenario in scenarios), strict=True)
        self._inputs = ScenarioInputs(*(np.stack(arrays, axis=1) for arrays in inputs))
        self._rounding = (
            np.random.default_rng(0).uniform(-0.5, 0.5, self._inputs.noise.shape) * twin.noise.resolution
        )
        members, firsts = np.unique([scenario.member for scenario in scenarios], return_index=True)
        self._spans = dict(zip(members.tolist(), map(slice, firsts, [*firsts[1:], None]), strict=True))

    @torch.no_grad()
    def run(self, law: LinearLaw, variants: int = 1, smooth: bool = False) -> Runs:
        """Run the model with this law in place of its own. Its arrays may lead with (variants, 1).

        `smooth` puts noise in place of the sensors' rounding, which would leave no gradient.
        """
        twin, model, signals, inputs = self._twin, self._model, self._twin.signals, self._inputs
        shape, outputs = (variants, len(self._scenarios)), signals.reading.pick(signals.outputs)
        gains = np.array([[scenario.gain] for scenario in self._scenarios])
        delays, columns = np.array([scenario.delay for scenario in self._scenarios]), np.arange(shape[1])
        values = np.repeat(
            inputs.readings[np.arange(self._steps + 1).clip(max=twin.steps - 1), None], variants, 1
        )
        commands = np.zeros((self._steps, *shape, model.controls))
        pasts = {member: self._first(span, variants) for member, span in self._spans.items()}
        zero, state, lstm, last_row = np.zeros_like(commands[0]), None, None, None
        for step in range(self._steps + 1):
            values[step][..., signals.outputs] = outputs.unscaled(
                np.hstack([each.outputs for each in pasts.values()])
            )
            if step == self._steps:
                break
            reading, noisy = values[step].copy(), values[step][..., signals.outputs] + inputs.noise[step]
            reading[..., signals.outputs] = noisy + self._rounding[step] if smooth else rounded(twin, noisy)
            row, correction, gain = model.scaled(reading), zero, zero + 1
            if model.network:
                features = forecast_features(np.array([row if last_row is None else last_row, row]))[1]
                flat = network_inputs(features, np.zeros_like(row), zero).flatten(0, 1)
                given = model.network(flat[None], lstm)
                correction = given.coefficients[..., : model.controls].numpy().reshape(zero.shape)
                gain, lstm, last_row = given.gains.numpy().reshape(zero.shape), given.state, row
            _, command, state = law.step(
                law.first_state(row) if state is None else state, row, correction, gain, zero
            )
            commands[step] = signals.limited(
                model.offset[: model.controls] + model.scale[: model.controls] * command
            )
            applied = commands[(step - delays).clip(0), :, columns].swapaxes(0, 1) + inputs.excitation[step]
            acting = signals.model_inputs(
                with_errors(twin, signals.limited(applied), gains, inputs.loads[step]), values[step]
            )
            pasts = {m: twin.members[m].step(past, acting[:, self._spans[m]]) for m, past in pasts.items()}
        return Runs(values[1:], commands)

    def _first(self, span: slice, variants: int) -> Past:
        outputs, filters, queues = zip(
            *(each.first(self._twin) for each in self._scenarios[span]), strict=True
        )
        arrays = [
            np.tile(np.array(each), (variants, 1, 1))
            for each in (outputs, filters, *zip(*queues, strict=True))
        ]
        return Past(arrays[0], arrays[1], tuple(arrays[2:]))
