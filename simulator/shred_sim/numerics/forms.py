"""The weak forms that both flow solvers assemble, for a velocity v and test functions w and q."""

from typing import Any

from skfem.helpers import ddot, div, dot, grad


def mass(v: Any, w: Any, _: Any) -> Any:
    """v · w"""
    return dot(v, w)


def viscous(v: Any, w: Any, _: Any) -> Any:
    """∇v : ∇w"""
    return ddot(grad(v), grad(w))


def continuity(v: Any, q: Any, _: Any) -> Any:
    """−q ∇·v"""
    return -q * div(v)
