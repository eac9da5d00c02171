"""A twin and a clone of one rig, made once however many tests ask, and clones with other gains."""

import functools
from dataclasses import replace

import numpy as np

import shred_edge
from shred_train.run_folder import Run
from testkit.factories.pid_rigs import COLUMNS, Mixer
from testkit.scratch import kept_folder


def _make_mixer(folder):
    logs = Mixer().write_logs(folder / "logs")
    shred_edge.identify(logs, folder / "rig.twin", report=folder / "twin.html", **COLUMNS)
    shred_edge.train(logs, folder / "clone", **COLUMNS)


@functools.cache
def mixer():
    """A folder with five `logs` of the mixer, their `rig.twin` and its `twin.html`, and the run `clone`."""
    return kept_folder("mixer", _make_mixer)


def with_gains(clone, out, gain, integral):
    """Write the run with its law's gains multiplied. The command at rest with no error stays as it was."""
    run = Run.load(clone)
    law, sums = run.model.law, run.model.law.integrates > 0
    rest = np.append(run.model.scaled(np.full(2, run.model.manifest.scaling["offset"][0])), 1)
    D, C = gain * law.D, np.where(sums, 1, gain) * law.C
    D[:, -1] += (law.D + law.C @ law.start - D - C @ law.start) @ rest
    law = replace(law, B=np.where(sums, gain * integral, 1)[:, None] * law.B, C=C, D=D)
    out.mkdir(exist_ok=True)
    replace(run, model=replace(run.model, law=law)).write(out)
    return out
