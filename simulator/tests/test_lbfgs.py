"""L-BFGS finds known minima, and survives steps that diverge."""

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from shred_common.errors import ShredError
from shred_sim.numerics.lbfgs import minimise
from testkit.gradient_check import taylor_orders

CURVATURES = np.logspace(0, 6, 30)


def rosenbrock(x):
    return rosen(x), rosen_der(x)


def quadratic(x):
    return 1 + 0.5 * np.sum(CURVATURES * (x - 2) ** 2), CURVATURES * (x - 2)


def test_it_finds_the_bottom_of_rosenbrocks_valley():
    optimum = minimise(rosenbrock, np.zeros(6), iterations=200, tolerance=1e-10)

    assert optimum.converged
    assert optimum.point == pytest.approx(1, abs=1e-6)


def test_the_right_weight_makes_the_first_step_newtons():
    weighted = minimise(quadratic, np.zeros((4, 30)), CURVATURES, iterations=10)
    plain = minimise(quadratic, np.zeros((4, 30)), iterations=10)

    assert weighted.point == pytest.approx(2)
    assert (weighted.evaluations, weighted.converged) == (2, True)
    assert not plain.converged


def test_it_backs_off_from_a_step_that_diverges():
    def cliff(x):
        return np.sum(np.cosh(x - 1)), np.sinh(x - 1)

    assert minimise(cliff, np.zeros(2), weight=1e-6, tolerance=1e-12).point == pytest.approx(1, abs=1e-5)


def test_a_guess_that_diverges_is_refused():
    with pytest.raises(ShredError, match="diverges"):
        minimise(lambda x: (np.nan, x), np.zeros(2))


def test_the_taylor_test_tells_a_right_gradient_from_one_that_is_slightly_wrong():
    point, direction = np.array([0.3, -0.2, 0.5]), np.full(3, 1e-5)

    assert taylor_orders(rosenbrock, point, direction) == pytest.approx(2, abs=0.01)
    assert taylor_orders(lambda x: (rosen(x), 1.01 * rosen_der(x)), point, direction) == pytest.approx(
        1, abs=0.1
    )
