"""The ways in which `improve` may change a policy's linear law."""

from dataclasses import replace

import numpy as np

from shred_common.arrays import Float64
from shred_train.stateful.linear_law import LinearLaw

FILTER_SPANS = (1, 0.2, 3)  # the time constants of the added filters, in response times


class TunableLaw:
    """A law with some added filters, as a function of a vector of changes.

    The changes add these terms to each command:

    - a gain on every reading, and on every filter that the law had;
    - a lead or a lag: a gain on each reading's distance from a low-pass copy of itself;
    - a gain on a low-pass copy of each applied command, which tells what is on its way to the readings
      without their noise.

    They also mix what the integrators sum, so the loop can still rest only where the same errors are zero,
    and they set the anti-windup, which becomes back-calculation. Off its limits, zeros change nothing.

    Args:
        filters: How many of `FILTER_SPANS` to add.
    """

    def __init__(self, law: LinearLaw, response_steps: int, filters: int) -> None:
        rates = [1 / (1 + span * response_steps) for span in FILTER_SPANS[:filters]]
        controls, sensors, states = law.D.shape[0], law.D.shape[1] - 1, len(law.A)
        self._copies = np.tile(np.eye(sensors, sensors + 1), (len(rates), 1))
        self._of_commands = np.kron(np.reshape(rates, (-1, 1)), np.eye(controls))
        by_reading = np.repeat(rates, sensors)
        by_state = np.append(by_reading, np.repeat(rates, controls))
        start = np.pad(self._copies, ((0, len(self._of_commands)), (0, 0)))
        added = LinearLaw.zero(len(by_state), sensors, 0)
        joined = LinearLaw.side_by_side(
            [law, replace(added, A=-np.diag(by_state), B=by_state[:, None] * start, start=start)]
        )
        self._leads, self._commands = np.split(np.arange(states, len(joined.A)), [len(by_reading)])
        joined.L[self._commands] = joined.E[self._commands] = self._of_commands
        self._filters, self._integrators = np.flatnonzero(law.integrates == 0), np.flatnonzero(law.integrates)
        # The integrators of a cascade sum different things, and so are only scaled.
        self._mixed = np.eye(len(self._integrators)) + (law.integrating.max() == 1) > 0
        self._law, self._windup_size = joined, 1 / (1 + response_steps)
        if law.integrating.max() == 1:  # holding an integrator is a jump, across which there is no gradient
            L = np.where(
                joined.L.any(axis=1, keepdims=True),
                joined.L,
                self._windup_size * joined.owner * joined.integrates[:, None],
            )
            self._law = replace(
                joined, L=L, hold_outward=0 * joined.hold_outward, hold_inward=0 * joined.hold_inward
            )
        widths = (sensors + 1, len(self._leads), len(self._commands), len(self._filters))
        self._shapes = [
            *((controls, width) for width in widths),
            self._mixed.shape,
            (len(self._integrators), controls),
        ]
        self._gain_size = np.maximum(abs(law.D[:, :-1]).max(axis=1, keepdims=True) / 2, 1)
        self.size = sum(rows * columns for rows, columns in self._shapes)

    def __call__(self, changes: Float64) -> LinearLaw:
        """The law for `changes`, (..., size), with the same leading dimensions."""
        law, batch = self._law, changes.shape[:-1]
        parts = np.split(changes, np.cumsum([rows * columns for rows, columns in self._shapes])[:-1], axis=-1)
        direct, leads, commands, filters, mixing, windup = (
            part.reshape(*batch, *shape) for part, shape in zip(parts, self._shapes, strict=True)
        )
        A, B, C, L = (np.tile(matrix, (*batch, 1, 1)) for matrix in (law.A, law.B, law.C, law.L))
        C[..., self._filters] += filters * law.C[:, self._filters]
        C[..., self._leads], C[..., self._commands] = -self._gain_size * leads, commands
        D = law.D + self._gain_size * (direct + leads @ self._copies)
        B[..., self._integrators, :] += (mixing * self._mixed) @ law.B[self._integrators]
        L[..., self._integrators, :] += self._windup_size * windup
        # What was applied is the wanted command, C x + D r, and what L and E add to it.
        A[..., self._commands, :] += self._of_commands @ C
        B[..., self._commands, :] = self._of_commands @ D
        return replace(law, A=A, B=B, C=C, D=D, L=L)
