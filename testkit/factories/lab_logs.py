"""One short run, for tests to write in the layouts of lab software, and the check that it was read back."""

import numpy as np
from numpy.testing import assert_allclose

from shred_data.dataset import common_period, read_demonstrations
from shred_data.selection import DataSelection

PERIOD_S = 0.01
STEPS = np.arange(40)
# Time, two readings and a command. No two values are equal, so a slip of one row or column shows.
RUN = np.c_[PERIOD_S * STEPS, 1 + np.sin(STEPS / 7), -2 - np.cos(STEPS / 13), 5 + np.sin(STEPS / 5)].round(4)


def lines(template, rows=RUN):
    """Fill in the template for each row, from its number k, time t, readings a and b, and command u."""
    return "".join(
        template.format(k=k, t=t, a=a, b=b, u=u) + "\n" for k, (t, a, b, u) in enumerate(rows.tolist())
    )


def read(path, sensors="a,b", controls="u", **options):
    selection = DataSelection(tuple(sensors.split(",")), tuple(controls.split(",")), **options)
    return read_demonstrations([path], selection)


def values(episode):
    return np.hstack([episode.readings, *(control.load() for control in episode.controls.values())])


def assert_is_the_run(episodes, period_s=PERIOD_S, count=1):
    assert len(episodes) == count
    assert common_period(episodes) == period_s
    for episode in episodes:
        assert_allclose(values(episode), RUN[:, 1:], rtol=1e-12)
