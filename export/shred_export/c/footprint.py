"""What a generated controller needs of a microcontroller, worked out without a compiler."""

from typing import NamedTuple

from shred_runtime.inference.c.program import Program

# Bytes of code and stack, a little over what avr-gcc -Os gave. A Cortex-M4 needs half the code.
CODE_BYTES, LAYER_CODE_BYTES, SUPERVISOR_CODE_BYTES = 2500, 450, 8000
STACK_BYTES = 300
SENSOR_STATE_BYTES = 88  # in the supervisor, besides its row of a square matrix
CHECKED_COEFFICIENTS, MIN_CHECKED_STEPS = 256, 8


class Board(NamedTuple):
    name: str
    flash_bytes: int
    ram_bytes: int


BOARDS = (
    Board("an Uno", 32_256, 2 << 10),
    Board("a small Cortex-M (64 kB, 16 kB)", 64 << 10, 16 << 10),
    Board("a large Cortex-M4 (1 MB, 192 kB)", 1 << 20, 192 << 10),
)
HEADROOM = 0.85  # the rest is for the user's own code


class Footprint(NamedTuple):
    """Sizes in bytes. Those of the code and the stack are estimates."""

    constants: int
    basis: int  # the part of the constants that decodes POD coefficients
    flash: int  # the constants, the self-test's golden vectors, and the code
    ram: int  # the state, a reading, a command, and the stack

    @classmethod
    def of(cls, program: Program) -> "Footprint":
        sensors, golden = len(program.bundle.manifest.sensors), program.bundle.arrays("golden")
        layers = [name for name in program.constants if name.endswith("_weight")]
        flash = program.constants.size_bytes() + CODE_BYTES + LAYER_CODE_BYTES * len(layers)
        flash += 4 * (golden["readings"].size + checked_steps(program) * (sensors + program.rank))
        ram = program.ram_bytes + 4 * (sensors + program.width) + STACK_BYTES + 2 * program.widest_input
        if program.supervision:
            flash += SUPERVISOR_CODE_BYTES
            ram += sensors * (SENSOR_STATE_BYTES + 4 * sensors) + 4 * program.width
        basis = sum(program.constants[name].value.nbytes for name in layers if name.startswith("basis"))
        return cls(program.constants.size_bytes(), basis, flash, ram)

    def fits(self, board: Board) -> bool:
        return self.flash <= HEADROOM * board.flash_bytes and self.ram <= HEADROOM * board.ram_bytes


def checked_steps(program: Program) -> int:
    """Of how many of the golden steps the self-test stores the results. The last depend on all before."""
    steps = len(program.bundle.arrays("golden")["readings"])
    return min(max(CHECKED_COEFFICIENTS // program.rank, MIN_CHECKED_STEPS), steps)


def ways_to_shrink(program: Program, footprint: Footprint, precision: str) -> list[str]:
    """What would make this policy smaller, with the easiest first."""
    ways = []
    if footprint.basis > footprint.constants / 10:
        ways.append(
            f"The POD basis takes {footprint.basis / 1000:,.0f} kB. Give a rig file whose actuators take "
            'only the points that they drive (index), or encoding = "coefficients".'
        )
    if precision == "float32" and any(name.startswith("decoder") for name in program.constants):
        ways.append("--precision int8 stores most weights in a quarter of the flash.")
    if program.bundle.manifest.encoder == "window":
        ways.append(
            "A window keeps a state for each of its steps. `train --encoder stateful` keeps only one."
        )
    return [*ways, "`train --max-weights N` makes a smaller network."]
