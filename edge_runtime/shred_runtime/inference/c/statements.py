"""Writes a traced graph as C functions.

A layer becomes one call, and a chain of operations on each element becomes one loop. Results live in a single
work array, where each takes the place of others that are no longer needed.
"""

import re
import textwrap
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from shred_runtime.inference.c.constants import WIDTH, Constants, float_literal, unused_name
from shred_runtime.inference.c.graph import Graph, Node, Tensor, View
from shred_runtime.inference.c.int8 import Quantised

PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2}
ACTIVATIONS = {"rational_tanh": 20, "sigmoid": 23}  # the operations that `kernels.h` takes for each
RESERVED = {"i", "k", "r", "s", "command", "linear", "copy", "real", "controller", "constants"}
INDEX = re.compile(r"\[.*?]")
LINE_FLOATS = 16  # a long array starts on a cache line


class Function(NamedTuple):
    """A C function to write. Its results are stored last, so it may replace the arrays that it reads."""

    comment: str
    name: str
    results: Mapping[str, Tensor]  # by the C expression for the array that takes each
    parameters: str = ""  # besides the constants `k` and the state `s`


class _Store(NamedTuple):
    """A view, and where it is written: the index of its first element, and the length of a row there."""

    array: str
    offset: int
    stride: int
    source: View
    overruns: bool = False  # the loop may go on to the end of a register


class Writer:
    """Writes functions that are called in the given order. A later one reuses the results of earlier ones.

    Attributes:
        source: The C.
        work_size: The floats that `s->work` must hold.
        read_sizes: The floats that other arrays must hold, by name, where a loop reads past their values.
        widest_input: Of any layer.
        operations: The arithmetic of each function, by its name, counting a multiply-add as two.
        dependent: The functions that reuse an earlier one's results.
    """

    def __init__(
        self, graph: Graph, functions: Sequence[Function], int8: Mapping[str, Quantised], constants: Constants
    ) -> None:
        self.work_size, self.widest_input = 1, 1
        self.operations: Counter[str] = Counter()
        self.read_sizes: Counter[str] = Counter()
        self.dependent: set[str] = set()
        self._weights, self._int8, self._constants = graph.weights, int8, constants
        self._fields: dict[Node | str, str] = {}
        self._names: dict[Node, str] = {}
        self._places: dict[Node, range] = {}  # in the work array, of the results that are still needed
        stores = [_stores(function) for function in functions]
        self._uses = _count_uses([store.source for each in stores for store in each])
        self._single_use = {node for node, count in self._uses.items() if count == 1}
        self.source = "\n\n".join(map(self._function, functions, stores))

    def _function(self, function: Function, stores: Sequence[_Store]) -> str:
        self._lines: list[str] = []
        self._declared: set[Node] = set()
        self._current = function.name
        sources = [self._prepare(store.source, function.results) for store in stores]
        for store, source in zip(stores, sources, strict=True):
            self._store(store._replace(source=source))
            self._release(source)
        body = "\n".join(self._lines)
        unused = "".join(f"  (void){name};\n" for name in "ks" if f"{name}->" not in body)
        head = f"static void {function.name}(const constants *k, controller *s{function.parameters})"
        return f"/* {function.comment} */\n{head} {{\n{unused}{body}\n}}"

    def _prepare(self, view: View, replaced: Mapping[str, Tensor]) -> View:
        """Compute all that a result needs, so that storing it reads no array that is being replaced."""
        if self._is_pending(view):
            self._compute_operands(view.node)
        else:
            self._compute(view.node)
        if not any(leaf.node.op == "array" and leaf.node.name in replaced for leaf in self._leaves(view)):
            return view
        saved = Node("copy", view.shape, "next", (view,))
        self._uses[saved] = 1
        self._place(saved)
        return View.of(saved)

    def _is_pending(self, view: View) -> bool:
        """Whether this is the only use of a result, which can then be computed just where it is wanted."""
        node = view.node
        is_whole = node in self._single_use and view.shape == node.shape
        return is_whole and bool(node.operands) and node not in self._names

    def _is_inlined(self, operand: View, user: Node) -> bool:
        if self._adds_layers(user):
            return True
        fits = user.op == "copy" or (self._is_loop(user) and operand.shape == user.shape)
        return fits and self._is_pending(operand) and self._is_loop(operand.node)

    def _is_loop(self, node: Node) -> bool:
        return node.op not in ("linear", "copy") and not self._adds_layers(node)

    def _adds_layers(self, node: Node) -> bool:
        """Whether this is a sum of two layers, of which the second can add to the outputs of the first."""
        return node.op == "+" and all(
            each.node.op == "linear"
            and not each.node.is_rectified
            and each.node in self._single_use
            and each.shape == each.node.shape == node.shape
            for each in node.operands
        )

    def _leaves(self, view: View) -> Iterator[View]:
        """The views that are read in computing this one."""
        if not self._is_pending(view):
            yield view
            return
        for operand in view.node.operands:
            yield from self._leaves(operand)

    def _compute(self, node: Node) -> None:
        if node.operands and node not in self._names:
            self._compute_operands(node)
            self._place(node)

    def _compute_operands(self, node: Node) -> None:
        for operand in node.operands:
            if self._is_inlined(operand, node):
                self._compute_operands(operand.node)
            else:
                self._compute(operand.node)

    def _place(self, node: Node) -> None:
        """Compute a node into the work array, in place of an operand if each element is its last use."""
        size = node.shape[0] * node.shape[1]
        leaves = [leaf for operand in node.operands for leaf in self._leaves(operand)]
        spent = [
            self._places[leaf.node]
            for leaf in leaves
            if self._is_loop(node) and leaf.node in self._places and self._uses[leaf.node] == 1
            if leaf.shape == leaf.node.shape == node.shape
        ]
        spare = -size % LINE_FLOATS if self._may_overrun(node, leaves) else 0
        place = spent[0] if spent and not spare else _first_gap(list(self._places.values()), size + spare)
        for leaf in leaves if spare else ():
            self._make_room(leaf, spare)
        self.work_size = max(self.work_size, place.stop)
        name = unused_name(self._name_for(node), {*RESERVED, *self._names.values()})
        self._lines.append(f"  float *const {name} = s->work + {place.start};")
        self._write(node, _Store(name, 0, node.shape[1], View.of(node), bool(spare)))
        self._names[node], self._places[node] = name, place
        self._declared.add(node)
        for leaf in leaves:
            self._release(leaf)

    def _may_overrun(self, node: Node, leaves: Sequence[View]) -> bool:
        """Whether this is one row of a recurrent cell, whose activations are slow one at a time."""
        terms = [operand.node for operand in node.operands]
        factors = [operand.node for term in terms for operand in term.operands]
        is_cell = node.op in PRECEDENCE and any(each.op in ACTIVATIONS for each in (*terms, *factors))
        is_plain = all(leaf.node.value is None and leaf.shape == node.shape for leaf in leaves)
        return is_cell and is_plain and node.shape[0] == 1 < node.shape[1]

    def _make_room(self, view: View, spare: int) -> None:
        """Let a loop read so many floats past a view, without leaving its array."""
        end = _offset(view) + view.shape[1] + spare
        if view.node.op == "array":
            self.read_sizes[view.node.name] = max(self.read_sizes[view.node.name], end)
        else:
            self.work_size = max(self.work_size, self._places[view.node].start + end)

    def _name_for(self, node: Node) -> str:
        if node.op == "+" and node.operands[0].node.name.endswith(".input"):
            return "gates"
        return node.name

    def _release(self, view: View) -> None:
        for leaf in self._leaves(view):
            self._uses[leaf.node] -= 1
            if not self._uses[leaf.node]:
                self._places.pop(leaf.node, None)

    def _write(self, node: Node, to: _Store) -> None:
        if node.op == "linear":
            self._linear(node, to)
        elif self._adds_layers(node):
            self._linear(node.operands[0].node, to)
            self._linear(node.operands[1].node, to, adds=True)
        elif node.op == "copy":
            for part in _side_by_side(to.array, to.offset, to.stride, node.operands, node.axis):
                self._store(part)
        else:
            self._loop(to, self._operation(node))

    def _store(self, to: _Store) -> None:
        view, (rows, columns) = to.source, to.source.shape
        is_contiguous = rows == 1 or columns == to.stride == view.node.shape[1]
        if self._is_pending(view):
            self._write(view.node, to)
        elif is_contiguous and rows * columns > 1 and view.node.op != "constant":
            self._emit(f"copy({_pointer(to.array, to.offset)}, {self._address(view)}, {rows * columns});")
        else:
            self._loop(to, self._element(view))

    def _linear(self, node: Node, to: _Store, adds: bool = False) -> None:
        (x,), layer = node.operands, node.name
        (rows, inputs), outputs = x.shape, node.shape[1]
        assert rows == 1 or (inputs == x.node.shape[1] and outputs == to.stride)
        if layer not in self._fields:
            self._fields[layer] = self._add_layer(layer)
        kernel = "linear_int8" if layer in self._int8 else "linear"
        flags = {"SPARSE": x.node.is_rectified, "RELU": node.is_rectified, "ADD": adds}
        options = " | ".join(flag for flag, is_set in flags.items() if is_set) or "PLAIN"
        arrays = f"{_pointer(to.array, to.offset)}, {self._address(x)}, {self._fields[layer]}"
        self._emit(f"{kernel}({arrays}, {rows}, {inputs}, {outputs}, {options});")
        self.widest_input = max(self.widest_input, inputs)
        self.operations[self._current] += 2 * rows * inputs * outputs

    def _add_layer(self, layer: str) -> str:
        """Add a layer's arrays to the constants, and return them as a kernel's arguments."""
        add, bias = partial(self._constants.add, padded=True), self._weights[f"{layer}.bias"]
        if quantised := self._int8.get(layer):
            arrays = [
                add(f"{layer}.weight", quantised.levels.T, "int8_t"),
                add(f"{layer}.scale", quantised.scales),
            ]
        else:
            arrays = [add(f"{layer}.weight", self._weights[f"{layer}.weight"].T)]
        return ", ".join([*arrays, add(f"{layer}.bias", bias) if bias.any() else "NULL"])

    def _loop(self, to: _Store, expression: str) -> None:
        rows, columns = to.source.shape
        statement = f"{to.array}[{_index(to.offset, to.stride, to.source.shape)}] = {expression};"
        last = f"WHOLE_REGISTERS({columns})" if to.overruns else columns
        loops = [f"for (int r = 0; r < {rows}; r++)"] * (rows > 1)
        loops += [f"for (int i = 0; i < {last}; i++)"] * (columns > 1)
        if len(" ".join([*loops, statement])) <= WIDTH - 2:
            self._emit(" ".join([*loops, statement]))
            return
        for depth, line in enumerate([*loops, statement], 1):
            self._emit(line, depth)

    def _operation(self, node: Node) -> str:
        self.operations[self._current] += ACTIVATIONS.get(node.op, 1) * node.shape[0] * node.shape[1]
        if node.op not in PRECEDENCE:
            return f"{node.op}({', '.join(map(self._element, node.operands))})"
        left, right = node.operands
        level = PRECEDENCE[node.op]
        return f"{self._element(left, level)} {node.op} {self._element(right, level + 1)}"

    def _element(self, view: View, precedence: int = 0) -> str:
        """The C for a view's element in row `r` and column `i`, in brackets if it binds too weakly."""
        node = view.node
        if self._is_pending(view):
            text = self._operation(node)
            return f"({text})" if PRECEDENCE.get(node.op, precedence) < precedence else text
        index = _index(_offset(view), node.shape[1], view.shape)
        if node.value is None:
            return f"{self._array(node)}[{index}]"
        if not node.name:
            return float_literal(node.value.item(0))
        if node not in self._fields:
            self._fields[node] = self._constants.add(node.name, np.ravel(node.value))
        return f"GET({self._fields[node]}[{index}])"

    def _address(self, view: View) -> str:
        return _pointer(self._array(view.node), _offset(view))

    def _array(self, node: Node) -> str:
        if node.op == "array":
            return node.name
        if node not in self._declared:
            self._declared.add(node)
            self.dependent.add(self._current)
            name, place = self._names[node], self._places[node]
            self._lines.insert(0, f"  const float *const {name} = s->work + {place.start};")
        return self._names[node]

    def _emit(self, statement: str, depth: int = 1) -> None:
        indent = "  " * depth
        joined = INDEX.sub(lambda index: index[0].replace(" ", "~"), statement)  # so that none is broken
        lines = textwrap.wrap(
            joined, WIDTH, initial_indent=indent, subsequent_indent=f"{indent}    ", break_on_hyphens=False
        )
        self._lines += [line.replace("~", " ") for line in lines]


def _stores(function: Function) -> list[_Store]:
    return [
        store
        for array, tensor in function.results.items()
        for store in _side_by_side(array, 0, tensor.shape[1], tensor.parts, tensor.axis)
    ]


def _side_by_side(array: str, offset: int, stride: int, parts: Sequence[View], axis: int) -> Iterator[_Store]:
    for part in parts:
        yield _Store(array, offset, stride, part)
        offset += part.shape[1] if axis else part.shape[0] * stride


def _count_uses(results: Sequence[View]) -> Counter[Node]:
    uses: Counter[Node] = Counter()
    waiting = list(results)
    while waiting:
        node = waiting.pop().node
        uses[node] += 1
        waiting += node.operands if uses[node] == 1 else ()
    return uses


def _first_gap(taken: Sequence[range], size: int) -> range:
    start, unit = 0, LINE_FLOATS if size >= LINE_FLOATS else 1
    for place in sorted(taken, key=lambda place: place.start):
        if start + size <= place.start:
            break
        start = max(start, -(-place.stop // unit) * unit)
    return range(start, start + size)


def _offset(view: View) -> int:
    return view.rows[0] * view.node.shape[1] + view.columns[0]


def _pointer(array: str, offset: int) -> str:
    return f"{array} + {offset}" if offset else array


def _index(offset: int, stride: int, shape: tuple[int, int]) -> str:
    """A side of length one has no index, which is how it is broadcast."""
    terms = [str(offset)] * (offset > 0) + [f"{stride} * r"] * (shape[0] > 1) + ["i"] * (shape[1] > 1)
    return " + ".join(terms) or "0"
