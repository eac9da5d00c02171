"""`shred-edge sniff`: listen to a device or a broker, and print a rig file for what it carries."""

import logging
import math
import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Sequence
from pathlib import Path

from shred_bridge.links.modbus.settings import ModbusSettings
from shred_bridge.links.serial.settings import SerialSettings, read_port
from shred_bridge.links.udp.settings import parse_listen, parse_pack
from shred_bridge.sniff import modbus
from shred_bridge.sniff.capture import listen_to_broker, listen_to_port
from shred_bridge.sniff.detect import Channel, Survey
from shred_bridge.sniff.draft_rig import (
    LinkTable,
    broker_table,
    draft_rig,
    port_table,
    rig_text,
    sensor_names,
)
from shred_bridge.sniff.udp import listen_to_udp
from shred_common.errors import InputError, ShredError
from shred_common.toml_table import TomlTable
from shred_edge.cli.options.broker import add_login, broker_settings, is_broker
from shred_edge.cli.options.common import add_json, at_least, seconds, show

MAX_REGISTERS = 1000

log = logging.getLogger(__name__)


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "source",
        metavar="PORT|URL",
        help="what to listen to: a port such as /dev/ttyACM0, mqtt://HOST, udp://ADDRESS:PORT on this "
        "machine, or a Modbus server as tcp://HOST",
    )
    parser.add_argument("--seconds", type=seconds, default=3.0, help="how long to listen (default: 3)")
    add_json(parser)
    port = parser.add_argument_group("for a port")
    port.add_argument(
        "--baud", type=at_least(1), default=115200, help="the port's baud rate (default: %(default)s)"
    )
    port.add_argument(
        "--bits", default="8N1", help="its data bits, parity and stop bits (default: %(default)s)"
    )
    port.add_argument("--query", metavar="TEXT", help="a line to send, if the instrument has to be asked")
    broker = parser.add_argument_group("for a broker")
    broker.add_argument(
        "--topic",
        default="#",
        metavar="FILTER",
        help="the MQTT topic filter to subscribe to (default: every topic)",
    )
    add_login(broker)
    parser.add_argument_group("for UDP").add_argument(
        "--pack",
        metavar="FORMAT",
        help="each value's byte order and type, such as '<d' (default: text, or the one float that fits)",
    )
    device = parser.add_argument_group("for Modbus")
    device.add_argument(
        "--registers",
        type=_register_range,
        metavar="FIRST-LAST",
        help="the holding and input registers to read, counted from 0. With a port, this chooses Modbus RTU "
        "(default: 0-15)",
    )
    device.add_argument("--unit-id", type=int, default=1, metavar="ID", help="the device's id (default: 1)")


def main(args: Namespace) -> None:
    scheme = args.source.lower().partition("://")[0]
    if is_broker(args.source):
        _show_channels(args, "lab", *_sniff_broker(args))
    elif scheme == "udp":
        _show_channels(args, "daq", *_sniff_udp(args))
    elif scheme == "tcp" or args.registers:
        _sniff_modbus(args, is_rtu=scheme != "tcp")
    else:
        _show_channels(args, "daq", *_sniff_port(args))


def _show_channels(args: Namespace, link: str, link_table: LinkTable, channels: list[Channel]) -> None:
    found = [
        {
            "name": name,
            "topic": channel.topic,
            "field": channel.field,
            "where": dict(channel.where),
            "rate_hz": channel.rate_hz,
            "last": channel.last.value if math.isfinite(channel.last.value) else None,
        }
        for name, channel in zip(sensor_names(channels), channels, strict=True)
    ]
    rig = draft_rig(link, link_table, channels)
    show(args, {"channels": found, "rig": rig}, f"{_table(channels)}\n\n{rig}")


def _sniff_port(args: Namespace) -> tuple[LinkTable, list[Channel]]:
    if "@" in args.source and "://" in args.source:
        raise InputError("That is neither a port nor a broker. A broker is written mqtt://HOST:PORT.")
    log.info("Listening to %s for %g s.", args.source, args.seconds)
    given = _as_table({"port": args.source, "baud": args.baud, "bits": args.bits})
    settings = SerialSettings("daq", *read_port("port", given), query=args.query)
    survey = listen_to_port(settings, args.seconds)
    channels = survey.channels()
    if not channels and not survey.framed:
        fix = "Check --baud." if survey.size else "If the device has to be asked, give --query."
        raise _no_readings(args.source, survey, fix)
    if greeting := survey.greeting:
        log.info("The firmware has %d sensors and %d commands.", greeting.sensors, greeting.commands)
    return port_table(settings, survey), channels


def _sniff_broker(args: Namespace) -> tuple[LinkTable, list[Channel]]:
    broker = broker_settings(args.source, args)
    log.info("Listening to %s for %g s.", broker.url, args.seconds)
    survey = listen_to_broker(broker, args.topic, args.seconds)
    if not (channels := survey.channels()):
        raise _no_readings(broker.url, survey, "Check --topic.")
    return broker_table(broker), channels


def _sniff_udp(args: Namespace) -> tuple[LinkTable, list[Channel]]:
    address = parse_listen(args.source.partition("://")[2])
    pack = None if args.pack is None else parse_pack(args.pack)
    log.info("Listening on %s for %g s.", address, args.seconds)
    survey, table = listen_to_udp(address, pack, args.seconds)
    if not (channels := survey.channels()):
        fix = "If they are packed numbers, give --pack." if survey.size else "Check where the device sends."
        raise _no_readings(args.source, survey, fix)
    return table, channels


def _sniff_modbus(args: Namespace, is_rtu: bool) -> None:
    table: LinkTable = {"modbus": args.source, "unit_id": args.unit_id}
    table |= {"baud": args.baud, "bits": args.bits} if is_rtu else {}
    settings = ModbusSettings.from_table("plc", _as_table(table))
    words, dropped = modbus.read_registers(settings, args.registers or range(16), args.seconds)
    if not words:
        cause = f"It dropped {dropped[0]}" if dropped else "Raise --seconds, or read fewer --registers"
        raise ShredError(f"{args.source}: no register could be read. {cause}.")
    found = [
        {"name": modbus.name_of(each), "table": each.table, "register": each.number, "last": word}
        for each, word in words.items()
    ]
    rig = rig_text("plc", table, list(modbus.sensor_lines(words, "plc")))
    show(args, {"channels": found, "rig": rig}, f"{_comment(list(modbus.interpretations(words)))}\n\n{rig}")


def _as_table(settings: LinkTable) -> TomlTable:
    """Return options as a link's table, so that they are checked as a rig file's settings are."""
    return TomlTable(Path("sniff"), "", settings)


def _register_range(text: str) -> range:
    match = re.fullmatch(r"([0-9]{1,5})(?:-([0-9]{1,5}))?", text)
    numbers = range(int(match[1]), int(match[2] or match[1]) + 1) if match else range(0)
    if not 0 < len(numbers) <= MAX_REGISTERS or numbers[-1] > 0xFFFF:
        raise ArgumentTypeError(f"give up to {MAX_REGISTERS} registers from 0 to 65535, such as 0-15")
    return numbers


def _no_readings(source: str, survey: Survey, fix: str) -> ShredError:
    heard = f"heard {survey.size} bytes, but no readings" if survey.size else "heard nothing"
    return ShredError(f"{source}: {heard}. {fix} For a slow device, raise --seconds.")


def _rate(channel: Channel) -> str:
    if channel.rate_hz:
        return f"{channel.rate_hz:.4g} Hz"
    return "once" if channel.count else "retained"


def _table(channels: list[Channel]) -> str:
    rows = [("channel", "rate", "last value")]
    for name, channel in zip(sensor_names(channels), channels, strict=True):
        rows.append((name, _rate(channel), f"{channel.last.value:g} {channel.last.unit}"))
    return _comment(rows)


def _comment(rows: Sequence[Sequence[str]]) -> str:
    """Format a table as TOML comments, so that the whole output is a valid rig file."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("# " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
