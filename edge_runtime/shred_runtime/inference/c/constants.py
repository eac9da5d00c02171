"""The numbers that a program reads, as the fields of one C struct.

On a microcontroller the struct is initialised in the source, and stays in flash. On Linux it is filled after
compiling, so that bundles of one shape share a library, and no text or number of theirs is compiled.
"""

import re
import textwrap
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

WIDTH = 110
DTYPES = {
    "float": np.float32,
    "real": np.float64,
    "int8_t": np.int8,
}  # a real is a float, or on Linux a double


class Field(NamedTuple):
    """An array of one or two dimensions."""

    ctype: str
    value: NDArray[Any]
    padded: bool  # each row fills whole vector registers, on a processor that has them

    def declaration(self, name: str) -> str:
        *rows, columns = self.value.shape
        last = f"[PADDED({columns})] ALIGNED" if self.padded else f"[{columns}]"
        return f"{self.ctype} {name}{''.join(f'[{count}]' for count in rows)}{last};"


class Constants(dict[str, Field]):
    """The struct's fields by name, in order."""

    def add(self, name: str, value: ArrayLike, ctype: str = "float", padded: bool = False) -> str:
        """Add a field, and return the C expression for it."""
        name = unused_name(name, self)
        self[name] = Field(ctype, np.asarray(value, DTYPES[ctype]), padded)
        return f"k->{name}"

    def size_bytes(self) -> int:
        """Their size on a microcontroller."""
        return sum(field.value.size * (1 if field.ctype == "int8_t" else 4) for field in self.values())

    def declarations(self) -> str:
        return "\n".join(f"  {field.declaration(name)}" for name, field in self.items())

    def initialiser(self) -> str:
        return "\n".join(f"  /* {name} */\n{array_literal(field.value)}," for name, field in self.items())


def unused_name(wanted: str, taken: Collection[str]) -> str:
    """A C identifier like `wanted`, numbered if need be."""
    name = stem = re.sub(r"\W", "_", wanted, flags=re.ASCII)
    count = 1
    while name in taken:
        count += 1
        name = f"{stem}_{count}"
    return name


def array_literal(array: NDArray[Any], indent: str = "  ") -> str:
    if array.ndim > 1:
        rows = "".join(f"{array_literal(row, indent + '  ')},\n" for row in array)
        return f"{indent}{{\n{rows}{indent}}}"
    numbers = ", ".join(map(str if array.dtype == np.int8 else float_literal, array))
    return textwrap.fill(f"{{{numbers}}}", WIDTH - 1, initial_indent=indent, subsequent_indent=f"{indent} ")


def float_literal(number: float) -> str:
    """The shortest C for the nearest float32."""
    with np.errstate(over="ignore"):
        text = str(np.float32(number))
    return {"nan": "NAN", "inf": "INFINITY", "-inf": "-INFINITY"}.get(text, f"{text}f")
