"""Traces the step equations into a graph from which C can be written.

Slices and concatenations cost nothing: they only rearrange `View`s. An operation that was traced before gives
the same node again, so `advance` reuses what `act` has computed. Arithmetic on constants is done here.
"""

import inspect
import linecache
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from shred_common.arrays import Float32

FOLDS: dict[str, Callable[..., Float32]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "minimum": np.minimum,
    "maximum": np.maximum,
    "relu": lambda x: np.maximum(x, np.float32(0)),
}
ASSIGNMENT = re.compile(r"\s*([a-z]\w*)(?:, \w+)* = ")


@dataclass(frozen=True, eq=False)
class Node:
    """A matrix. `op` is "array", "constant", "linear", "copy", or the C for an operation on each element."""

    op: str
    shape: tuple[int, int]
    name: str  # an array's C expression, a constant's or a layer's name, or a name for the result
    operands: tuple["View", ...] = ()
    value: Float32 | None = None  # of a constant. One with no name has the same value throughout
    axis: int = 1  # along which a copy joins its operands
    is_rectified: bool = False  # a layer with ReLU on its outputs


class View(NamedTuple):
    """A block of a node."""

    node: Node
    rows: range
    columns: range

    @classmethod
    def of(cls, node: Node) -> "View":
        return cls(node, *map(range, node.shape))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    def value(self) -> Float32 | None:
        """Its numbers, if they are constant."""
        return None if self.node.value is None else self.node.value[np.ix_(self.rows, self.columns)]

    def cut(self, axis: int, start: int, stop: int) -> "View":
        part = slice(max(start, 0), max(stop, 0))
        return self._replace(columns=self.columns[part]) if axis else self._replace(rows=self.rows[part])


@dataclass(frozen=True)
class Tensor:
    """Views that stand next to each other along an axis. Arithmetic on it adds a node to its graph."""

    graph: "Graph"
    parts: tuple[View, ...]
    axis: int = 1

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.parts[0].shape
        length = sum(part.shape[self.axis] for part in self.parts)
        return (rows, length) if self.axis else (length, columns)

    def __add__(self, other: "Tensor") -> "Tensor":
        return self.graph.each("+", self, other)

    def __sub__(self, other: "Tensor") -> "Tensor":
        return self.graph.each("-", self, other)

    def __mul__(self, other: "Tensor") -> "Tensor":
        return self.graph.each("*", self, other)

    def __truediv__(self, other: "Tensor") -> "Tensor":
        return self.graph.each("/", self, other)

    def __getitem__(self, index: slice | tuple[slice, slice]) -> "Tensor":
        rows, columns = index if isinstance(index, tuple) else (index, slice(None))
        return self.cut(0, rows).cut(1, columns)

    def cut(self, axis: int, index: slice) -> "Tensor":
        start, stop, _ = index.indices(self.shape[axis])
        parts, offset = [], 0
        for part in self.parts:
            parts.append(part.cut(axis, start - offset, stop - offset))
            offset += part.shape[axis] if axis == self.axis else 0
        return Tensor(self.graph, tuple(part for part in parts if all(part.shape)), self.axis)


@dataclass
class Graph:
    """The equations' `Operators`, implemented by collecting nodes, each after its operands."""

    weights: Mapping[str, Float32]
    nodes: dict[object, Node] = field(default_factory=dict)

    def array(self, name: str, shape: tuple[int, ...]) -> Tensor:
        """What a C array holds now. Two calls with one name stand for what it holds at two times."""
        return Tensor(self, (View.of(Node("array", (shape[0], shape[1]), name)),))

    def constant(self, value: Float32, name: str = "") -> Tensor:
        name = name or next((key for key, weight in self.weights.items() if weight is value), "")
        first = value.flat[0]
        if (value == first).all() and (not name or first in (0, 1)):
            name = ""
        elif not name:
            name = _caller_name()
        return self._add(Node("constant", (value.shape[0], value.shape[1]), name, value=value))

    def linear(self, x: Tensor, layer: str) -> Tensor:
        weight, bias = self.weights[f"{layer}.weight"], self.weights[f"{layer}.bias"]
        require_shape(layer, weight.shape, (*bias.shape, x.shape[1]))
        if not weight.any():
            return self.constant(bias[None], f"{layer}.bias")
        if (value := (inputs := self._joined(x)).value()) is not None:
            return self.constant(value @ weight.T + bias, layer)
        return self._add(Node("linear", (x.shape[0], len(bias)), layer, (inputs,)))

    def sigmoid(self, x: Tensor) -> Tensor:
        return self.each("sigmoid", x)

    def tanh(self, x: Tensor) -> Tensor:
        return self.each("rational_tanh", x)

    def relu(self, x: Tensor) -> Tensor:
        if x.parts == (View.of(node := x.parts[0].node),) and node.op == "linear":
            return self._add(replace(node, is_rectified=True))
        return self.each("relu", x)

    def sqrt(self, x: Tensor) -> Tensor:
        return self.each("sqrtf", x)

    def minimum(self, x: Tensor, y: Tensor) -> Tensor:
        return self.each("minimum", x, y)

    def maximum(self, x: Tensor, y: Tensor) -> Tensor:
        return self.each("maximum", x, y)

    def split(self, x: Tensor, parts: int, axis: int) -> Sequence[Tensor]:
        size = x.shape[axis] // parts
        return [x.cut(axis, slice(part * size, (part + 1) * size)) for part in range(parts)]

    def concat(self, xs: Sequence[Tensor], axis: int) -> Tensor:
        for x in xs:
            require_shape("a part", (x.shape[1 - axis],), (xs[0].shape[1 - axis],))
        parts = [part for x in xs for part in (x.parts if x.axis == axis else [self._joined(x)])]
        return Tensor(self, tuple(parts), axis)

    def each(self, op: str, *xs: Tensor) -> Tensor:
        """An operation on each element, with NumPy's broadcasting."""
        views = tuple(map(self._joined, xs))
        rows, columns = np.broadcast_shapes(*(view.shape for view in views))
        values = [view.value() for view in views]
        if op in FOLDS and all(value is not None for value in values):
            return self.constant(FOLDS[op](*values))
        kept = _identity(op, views)
        if kept and kept.shape == (rows, columns):
            return Tensor(self, (kept,))
        return self._add(Node(op, (rows, columns), _caller_name(), views))

    def _joined(self, x: Tensor) -> View:
        """A tensor as one view, which takes a copy if it is in several parts."""
        if len(x.parts) == 1:
            return x.parts[0]
        return self._add(Node("copy", x.shape, "inputs", x.parts, axis=x.axis)).parts[0]

    def _add(self, node: Node) -> Tensor:
        content = None if node.value is None else node.value.tobytes()
        name = node.name if node.op in ("linear", "constant") else ""
        key = node.op, node.shape, name, node.operands, content, node.axis, node.is_rectified
        return Tensor(self, (View.of(self.nodes.setdefault(key, node)),))


def require_shape(what: str, found: tuple[int, ...], wanted: tuple[int, ...]) -> None:
    """C checks no index, so a bundle whose arrays do not fit together must never get as far as that."""
    if found != wanted:
        raise ValueError(f"{what} has the shape {found}, and not {wanted}")


def _identity(op: str, views: Sequence[View]) -> View | None:
    """The operand that is the result, as in x + 0, x × 1 and x × 0."""

    def equals(view: View, number: float) -> bool:
        return (value := view.value()) is not None and bool((value == number).all())

    if op == "-" and equals(views[1], 0):
        return views[0]
    for one, other in (views, views[::-1]) if op in ("+", "*") else ():
        if equals(other, op == "*") or (op == "*" and equals(one, 0)):
            return one
    return None


def _caller_name() -> str:
    """The variable to which the equations are assigning, so that the C can use their names."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        path = frame.f_code.co_filename
        if path.endswith("equations.py") and (
            found := ASSIGNMENT.match(linecache.getline(path, frame.f_lineno))
        ):
            return found[1]
    return "x"
