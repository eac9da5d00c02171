"""A time that no clock could have given is refused by its line, and never overflows."""

import pytest

from shred_common.errors import InputError
from shred_data.dataset import read_demonstrations
from shred_data.selection import DataSelection
from testkit.factories.logs import episode, read_channels, write_csv

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "times", [{0: -1e308, 119: 1e308}, {119: 1e308}, {7: -1e308}, {7: 1e30}, {7: 1e19}, {0: -1e17}]
)
@pytest.mark.parametrize("name", ["t", "time (d)"])
def test_an_absurd_time_is_refused_by_its_line(tmp_path, name, times):
    rows = episode(0)
    rows[list(times), 0] = list(times.values())
    path = write_csv(tmp_path / "log.csv", rows, f"{name},a,b,u")

    with pytest.raises(InputError, match=f"line {min(times) + 2} has .* (too large|cannot be a time)"):
        read_channels([path], ["a"], ["u"])


def test_a_period_too_short_to_count_by_is_refused(tmp_path):
    path = write_csv(tmp_path / "log.csv", episode(0))

    with pytest.raises(InputError, match="too many steps of 1e-300 s"):
        read_demonstrations([path], DataSelection(("a",), ("u",), period=1e-300))
