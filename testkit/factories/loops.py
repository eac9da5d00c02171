"""Textbook controllers on small process models, to make logs of and to compare their clones with.

They share no code with the product. Each controller is a class whose instances map a reading to a command.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm, solve_discrete_are
from scipy.optimize import lsq_linear

PERIOD_S, LOW, HIGH = 0.5, 0.0, 10.0


class Tanks:
    """A pump with a lag fills a tank that drains into another. `level`, in the second, is controlled."""

    def __init__(self, rng, nonlinear=False):
        self.flow, self.upper, self.level = 0.0, 0.0, rng.uniform(0, 2)
        self._rng, self._nonlinear = rng, nonlinear

    def sense(self):
        values = np.array([self.level, self.upper]) + self._rng.normal(0, 0.003, 2)
        return dict(zip(("level", "upper"), values.round(3), strict=True))

    def step(self, command, load):
        def drain(height):
            return 2 * np.sqrt(max(height, 0)) if self._nonlinear else height

        for _ in range(5):
            self.flow += 0.1 * (command + load - self.flow) / 1.0
            self.upper += 0.1 * (self.flow - drain(self.upper)) / 4.0
            self.level += 0.1 * (drain(self.upper) - drain(self.level)) / 10.0


def limited(value):
    return min(max(value, LOW), HIGH)


class FilteredPid:
    """The derivative is of the reading, and filtered. Anti-windup is by back-calculation."""

    sensors = ("target", "level")

    def __init__(self):
        self.integral, self.derivative, self.before = 0.0, 0.0, None

    def __call__(self, target, level, **_):
        change, self.before = 0.0 if self.before is None else level - self.before, level
        self.derivative = 0.6 * self.derivative - 4.0 * change
        wanted = 3.0 * (0.7 * target - level) + self.integral + self.derivative
        self.integral += 0.13 * (target - level) + 0.1 * (limited(wanted) - wanted)
        return limited(wanted)


class ClampedPid:
    """As in the Arduino PID library: the integral is clamped to the limits."""

    sensors = ("target", "level")

    def __init__(self):
        self.integral, self.before = 0.0, None

    def __call__(self, target, level, **_):
        change, self.before = 0.0 if self.before is None else level - self.before, level
        self.integral = limited(self.integral + 0.15 * (target - level))
        return limited(3.0 * (target - level) + self.integral - 6.0 * change)


class VelocityPi:
    """The incremental form, which adds a change to its last command."""

    sensors = ("target", "level")

    def __init__(self):
        self.command, self.before = 0.0, 0.0

    def __call__(self, target, level, **_):
        error = target - level
        self.command, self.before = limited(self.command + 2.0 * (error - self.before) + 0.1 * error), error
        return self.command


class Cascade:
    """A PI on the level gives the set point of a PI on the upper tank. That set point is not logged."""

    sensors = ("target", "level", "upper")

    def __init__(self):
        self.outer, self.inner = 0.0, 0.0

    def __call__(self, target, level, upper, **_):
        inner_error = 1.5 * (target - level) + self.outer - upper
        wanted = 2.0 * inner_error + self.inner
        if wanted == limited(wanted):
            self.outer += 0.07 * (target - level)
            self.inner += 0.25 * inner_error
        return limited(wanted)


class GainSchedule:
    """A PI whose gains fall threefold as the level rises, with conditional integration."""

    sensors, nonlinear = ("target", "level"), True

    def __init__(self):
        self.integral = 0.0

    def __call__(self, target, level, **_):
        error, gain = target - level, np.interp(level, [1, 4, 7], [3.0, 1.6, 1.0])
        wanted = gain * error + self.integral
        if (wanted - limited(wanted)) * error <= 0:
            self.integral += 0.03 * gain * error
        return limited(wanted)


class Feedforward:
    """A PI, with a nonlinear feedforward of the target and a lead on a measured load."""

    sensors, nonlinear = ("target", "level", "measured"), True

    def __init__(self):
        self.integral, self.lagged = 0.0, 0.0

    def __call__(self, target, level, measured, **_):
        self.lagged += 0.3 * (measured - self.lagged)
        wanted = 2 * np.sqrt(target) + 1.5 * (target - level) + self.integral - 2 * measured + self.lagged
        if wanted == limited(wanted):
            self.integral += 0.04 * (target - level)
        return limited(wanted)


class OffsetFreeMpc:
    """A constrained MPC, with a Kalman filter for the states and for a load on the input."""

    sensors, horizon = ("target", "level"), 20

    def __init__(self):
        rates = np.array([[-1, 0, 0, 1], [1 / 4, -1 / 4, 0, 0], [0, 1 / 10, -1 / 10, 0], [0, 0, 0, 0]])
        self.model = expm(rates * PERIOD_S)  # the last state is the load, which enters as the command does
        self.input, self.output = np.append(self.model[:3, 3], 0), np.eye(4)[2]
        spread = solve_discrete_are(self.model.T, self.output[:, None], np.diag([0, 0, 1e-4, 1e-2]), [[1e-2]])
        self.gain = spread[:, 2] / (spread[2, 2] + 1e-2)
        self.free = np.array([np.linalg.matrix_power(self.model, k)[2] for k in range(self.horizon + 1)])
        impulse = self.free @ self.input
        self.forced = np.array([[impulse[i - j] * (j <= i) for j in range(20)] for i in range(20)])
        self.state = np.zeros(4)

    def __call__(self, target, level, **_):
        self.state = self.state + self.gain * (level - self.state[2])
        steady = np.full(self.horizon, target - self.state[3])
        problem = np.vstack([self.forced, 0.2 * np.eye(self.horizon)])
        wanted = np.concatenate([target - self.free[1:] @ self.state, 0.2 * steady])
        command = limited(lsq_linear(problem, wanted, (LOW, HIGH), method="bvls").x[0])
        self.state = self.model @ self.state + self.input * command
        return command


class Memoryless:
    """A nonlinear law of the present readings alone."""

    sensors, nonlinear = ("target", "level", "upper"), True

    def __call__(self, target, level, upper, **_):
        return limited(2 * np.sqrt(target) + 3 * np.tanh(target - level) + 0.5 * (target - upper))


EXPERTS = [FilteredPid, ClampedPid, VelocityPi, Cascade, GainSchedule, Feedforward, OffsetFreeMpc, Memoryless]


@dataclass(frozen=True)
class Loop:
    """The tanks under one kind of expert, or under its clone."""

    expert: type

    def run(self, seed, controller=None, steps=400, load=0.0, hold=100):
        """Rows of the expert's sensors and the command. The target changes every `hold` steps."""
        rng, controller = np.random.default_rng(seed), controller or self.expert()
        tanks, rows = Tanks(rng, getattr(self.expert, "nonlinear", False)), []
        for step in range(steps):
            if step % hold == 0:
                target = round(rng.uniform(2, 7), 2)
            if step % hold == hold // 2 or not step:
                measured = round(rng.uniform(-0.5, 0.5), 2)
            reading = {"target": target, "measured": measured, **tanks.sense()}
            command = controller(**reading)
            rows.append([*(reading[name] for name in self.expert.sensors), command])
            tanks.step(command, load + measured)
        return np.array(rows)

    def write_logs(self, folder, count=5):
        folder.mkdir()
        for seed in range(count):
            rows = self.run(seed)
            header = ",".join(["time", *self.expert.sensors, "pump"])
            table = np.column_stack([PERIOD_S * np.arange(len(rows)), rows])
            np.savetxt(folder / f"run{seed}.csv", table, "%.4f", ",", header=header, comments="")
        return folder

    def clone(self, controller):
        """A loaded `Controller`, from its start, as a controller for `run`."""
        controller.reset()
        return lambda **reading: float(controller.step([reading[name] for name in self.expert.sensors])[0])
