"""Read a Modbus device's registers, and show what each could mean. A device does not say which it does."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

from shred_bridge.channels import Sensor
from shred_bridge.links.modbus.registers import Register
from shred_bridge.links.modbus.settings import ModbusSettings
from shred_bridge.links.trial import try_link
from shred_bridge.sniff.draft_rig import as_toml
from shred_common.errors import InputError

Words = Mapping[Register, int]


def read_registers(settings: ModbusSettings, numbers: range, duration_s: float) -> tuple[Words, list[str]]:
    """Return those of these holding and input registers that can be read, and the reasons for the rest.

    Each has a request of its own, since a device refuses a whole request for one register that it lacks.

    Raises:
        InputError: The device cannot be reached.
    """
    registers = [
        Register(settings.unit_id, table, number, "uint16")
        for table in ("holding", "input")
        for number in numbers
    ]
    sensors = [Sensor(str(register), settings.name, address=register) for register in registers]
    trial = try_link(replace(settings, max_registers=1), sensors, duration_s)
    if trial.fault:
        raise InputError(trial.fault)
    values = {register: trial.values.get(str(register), math.nan) for register in registers}
    return {
        register: int(value) for register, value in values.items() if not math.isnan(value)
    }, trial.dropped


def interpretations(words: Words) -> Iterator[tuple[str, ...]]:
    """Yield a heading, and then each register's value as each common type."""
    yield "register", "uint16", "int16", "float32", "float32, little"
    for register, word in words.items():
        following = words.get(register.shifted(1))
        floats = [
            "" if following is None else f"{each.decode([word, following]):.6g}"
            for each in (replace(register, type="float32", low_word_first=low) for low in (False, True))
        ]
        yield name_of(register), str(word), f"{replace(register, type='int16').decode([word]):g}", *floats


def sensor_lines(words: Words, link: str) -> Iterator[str]:
    """Yield a rig file's entry for each register, with no type, which is the user's to choose."""
    for register in words:
        table = {"table": "input"} if register.table == "input" else {}
        yield f"{name_of(register)} = {as_toml({'link': link, 'register': register.number, **table})}"


def name_of(register: Register) -> str:
    return f"{register.table}{register.number}"
