"""Small rigs under a PID, to log, to identify, and to stand for the truth that a twin is checked against.

They share no code with the product. Each has one reading `y`, its set point `target`, and a command `u`.
"""

from collections import deque

import numpy as np

SUBSTEPS = 5


class Rig:
    """A subclass gives its constants, its first state, and `rates`. The first state variable is measured."""

    period_s, steps, hold = 1.0, 400, 80  # `hold`: the steps between changes of the set point, on average
    targets, limits, load = (0.0, 1.0), (-1.0, 1.0), 0.1
    noise, resolution, delay = 0.0, 1e-4, 0
    gains = (1.0, 0.0, 0.0)  # proportional, integral and derivative, in seconds
    bias = 0.0  # the command with which the PID begins
    first = (0.0,)

    def rates(self, state, u):
        raise NotImplementedError

    def pid(self):
        """A new PID, with a filtered derivative of the reading, and conditional integration."""
        (kp, ki, kd), memory = self.gains, {"sum": self.bias, "rate": 0.0}

        def control(reading):
            y, target = reading
            memory["rate"] += 0.5 * ((y - memory.get("y", y)) / self.period_s - memory["rate"])
            wanted = kp * (target - y) + memory["sum"] - kd * memory["rate"]
            command, memory["y"] = np.clip(wanted, *self.limits), y
            if (wanted - command) * ki * (target - y) <= 0:
                memory["sum"] += ki * self.period_s * (target - y)
            return [command]

        return control

    def run(self, seed, controller=None, steps=None, load=0.0, target=None):
        """Rows of y, target and u. The load acts after the first sixth. They end if the plant runs away."""
        rng, controller, steps = np.random.default_rng(seed), controller or self.pid(), steps or self.steps
        state, rows, change = np.array(self.first, float), [], 0
        pipeline, span = deque([self.bias] * self.delay), np.ptp(self.targets)
        for step in range(steps):
            if step == change:
                wanted = round(rng.uniform(*self.targets), 4) if target is None else target
                change += int(rng.uniform(0.7, 1.3) * self.hold)
            y = round((state[0] + rng.normal(0, self.noise)) / self.resolution) * self.resolution
            rows.append([y, wanted, np.clip(controller(np.array([y, wanted]))[0], *self.limits)])
            pipeline.append(rows[-1][2])
            acting = pipeline.popleft() + load * (step >= steps // 6)
            for _ in range(SUBSTEPS):
                h = self.period_s / SUBSTEPS
                state = state + h * self.rates(state + h / 2 * self.rates(state, acting), acting)
            if not abs(state[0] - np.mean(self.targets)) < 10 * span:
                break
        return np.array(rows)

    def write_logs(self, folder, count=5, **how):
        folder.mkdir(parents=True)
        for seed in range(count):
            rows = self.run(seed, **how)
            table = np.column_stack([self.period_s * np.arange(len(rows)), rows])
            np.savetxt(folder / f"run{seed}.csv", table, "%.6f", ",", header="time_s,y,target,u", comments="")
        return folder


class Mixer(Rig):
    """A first-order lag behind a dead time of six steps."""

    targets, limits, load, first = (30.0, 60.0), (0.0, 100.0), 8.0, (20.0,)
    noise, resolution, delay, gains = 0.1, 0.05, 6, (1.6, 0.08, 0.0)

    def rates(self, state, u):
        return (20 + 0.6 * u - state) / 20


class Tank(Rig):
    """A tank that drains by the square root of its level, through a valve with a lag and a curve."""

    period_s, targets, limits, load, first = 2.0, (0.2, 0.7), (0.0, 1.0), 0.06, (0.3, 0.3)
    noise, resolution, gains, bias = 0.002, 0.001, (2.0, 0.04, 0.0), 0.55

    def rates(self, state, u):
        level, flow = state
        return np.array([(flow - 0.6 * np.sqrt(max(level, 0))) / 40, (max(u, 0) ** 2 - flow) / 4])


class Servo(Rig):
    """A motor's angle: an integrator, with viscous and dry friction."""

    period_s, targets, limits, load, first = 0.02, (-1.0, 1.0), (-6.0, 6.0), 0.6, (0.0, 0.0)
    resolution, gains = 0.003, (5.0, 4.0, 0.3)

    def rates(self, state, u):
        return np.array([state[1], 30 * (u - 0.1 * np.tanh(5 * state[1])) - 8 * state[1]])


class Spring(Rig):
    """A lightly damped mass on a spring, with a lag in its actuator."""

    period_s, targets, limits, load, first = 0.05, (-1.0, 1.0), (-5.0, 5.0), 0.3, (0.0, 0.0, 0.0)
    noise, gains = 0.003, (0.8, 1.5, 0.45)

    def rates(self, state, u):
        position, speed, force = state
        return np.array([speed, 9 * (force - position) - 0.5 * speed, (u - force) / 0.05])


class Levitator(Rig):
    """A ball under an electromagnet, which is unstable and nonlinear. The reading is its height, in mm."""

    period_s, targets, limits, load, first = 0.002, (-1.0, 1.0), (0.0, 2.5), 0.04, (0.0, 0.0, 1.0)
    steps, hold = 800, 160
    noise, resolution, gains, bias = 0.003, 0.002, (0.25, 1.5, 0.005), 1.0

    def rates(self, state, u):
        height, speed, current = state
        return np.array(
            [speed, 9810 * ((current * 12 / max(12 - height, 1)) ** 2 - 1), (u - current) / 0.002]
        )


RIGS = [Mixer, Tank, Servo, Spring, Levitator]
COLUMNS = {"sensors": ["y", "target"], "controls": ["u"]}
