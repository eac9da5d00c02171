"""Read a Modbus device's registers, and show what each could mean. A device does not say which it does."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product

from shred_bridge.channels import Sensor
from shred_bridge.links.modbus.registers import Register
from shred_bridge.links.modbus.settings import ModbusSettings
from shred_bridge.links.trial import try_link
from shred_bridge.sniff.draft_rig import as_toml
from shred_common.errors import InputError

Words = Mapping[Register, int]


def read_registers(settings: ModbusSettings, numbers: range, duration_s: float) -> tuple[Words, list[str]]:
    """Return those of these holding and input registers that can be read, and the reasons for the rest.

    Raises:
        InputError: The device cannot be reached.
    """
    registers = [
        Register(settings.unit_id, table, number, "uint16")
        for table in ("holding", "input")
        for number in numbers
    ]
    sensors = [Sensor(str(register), settings.name, address=register) for register in registers]
    trial = try_link(settings, sensors, duration_s)
    if trial.fault:
        raise InputError(trial.fault)
    values = {register: trial.values.get(str(register), math.nan) for register in registers}
    return {
        register: int(value) for register, value in values.items() if not math.isnan(value)
    }, trial.dropped


def interpretations(words: Words) -> Iterator[tuple[str, ...]]:
    """Yield a heading, and then each register's value as each common type."""
    pairs = list(product(("int32", "float32"), (False, True)))
    yield "register", "uint16", "int16", *(f"{kind}, little" if little else kind for kind, little in pairs)
    for register, word in words.items():
        following = words.get(register.shifted(1))
        wide = ["" if following is None else _show(register, *pair, [word, following]) for pair in pairs]
        yield name_of(register), str(word), _show(register, "int16", False, [word]), *wide


def _show(register: Register, kind: str, low_word_first: bool, words: list[int]) -> str:
    value = replace(register, type=kind, low_word_first=low_word_first).decode(words)
    return f"{value:.6g}" if kind == "float32" else f"{value:.0f}"


def sensor_lines(words: Words, link: str) -> Iterator[str]:
    """Yield a rig file's entry for each register, with no type, which is the user's to choose."""
    for register in words:
        table = {"table": "input"} if register.table == "input" else {}
        yield f"{name_of(register)} = {as_toml({'link': link, 'register': register.number, **table})}"


def name_of(register: Register) -> str:
    return f"{register.table}{register.number}"
