"""Score the bundles of the tutorial on outside simulators, in those simulators themselves.

    python -m benchmarks.accuracy.outside [--pendulum BUNDLE] [--reactor BUNDLE]

Beside the reactor's policy stands do-mpc's own approximate MPC, which reads the whole state. It is trained
here with do-mpc's defaults, on as many solves as `--samples` says.
"""

import argparse
import runpy
import tempfile

import numpy as np
import torch
from do_mpc.approximateMPC import AMPCSampler, ApproxMPC, Trainer

from shred_edge import Controller
from shred_edge.report.text import table
from testkit.factories import outside

# The box in which approximate MPC is sampled and scaled. It holds every state that the loop visits.
STATE_BOX = np.array([[0, 0, 110, 105], [2.5, 0.7, 141, 141]])[..., None]


def pendulum(bundle):
    controller, expert = Controller.load(bundle), runpy.run_path(str(outside.SWING_UP))["expert"]

    scores = {
        "Expert": outside.swing_ups(lambda: expert),
        "Policy": outside.swing_ups(outside.without_the_rate(controller)),
    }
    rows = [(name, f"{mean:.1f}", str(balanced)) for name, (mean, balanced) in scores.items()]
    print(table([("Pendulum", "Return", "Balanced of 100"), *rows]))


def approximate_mpc(samples, epochs):
    """A `new_policy` for `outside.reactor_runs`."""
    mpc = runpy.run_path(str(outside.REACTOR))["mpc"]
    torch.manual_seed(0)
    network, sampler = ApproxMPC(mpc), AMPCSampler(mpc)
    network.settings.lbx, network.settings.ubx = torch.tensor(STATE_BOX)
    network.setup()
    trainer = Trainer(network)
    with tempfile.TemporaryDirectory() as folder:
        sampler.settings.lbx, sampler.settings.ubx = STATE_BOX
        sampler.settings.n_samples = samples
        trainer.settings.n_epochs, trainer.settings.results_dir = epochs, folder
        for part in sampler, trainer:
            part.settings.dataset_name, part.settings.data_dir = "reactor", folder
        sampler.setup()
        sampler.default_sampling()
        trainer.setup()
        trainer.default_training()

    def new_policy(mpc):
        before = [np.array([[5.0], [0.0]])]

        def policy(state):
            before[0] = np.reshape(network.make_step(state[:, None], before[0]), (2, 1))
            return before[0]

        return policy

    return new_policy


def reactor(bundle, samples, epochs):
    controllers = {"MPC": outside.by_mpc, "Policy": outside.by_temperatures(Controller.load(bundle))}
    if samples:
        controllers["Approximate MPC"] = approximate_mpc(samples, epochs)
    scores = {name: outside.reactor_runs(new_policy) for name, new_policy in controllers.items()}
    rows, mpc = (
        [("Reactor", "Cost / MPC's", "Inputs beyond limits", "Hottest (°C)", "Step (µs)", "Faster")],
        scores["MPC"],
    )
    for name, each in scores.items():
        figures = (
            each.cost / mpc.cost,
            each.inputs_broken,
            each.hottest,
            1e6 * each.step_s,
            mpc.step_s / each.step_s,
        )
        rows.append((name, *map("{:.5g}".format, figures)))
    print(table(rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pendulum", metavar="BUNDLE")
    parser.add_argument("--reactor", metavar="BUNDLE")
    parser.add_argument("--samples", type=int, default=3000)
    parser.add_argument("--epochs", type=int, default=2000)
    args = parser.parse_args()
    if args.pendulum:
        pendulum(args.pendulum)
    if args.reactor:
        reactor(args.reactor, args.samples, args.epochs)
