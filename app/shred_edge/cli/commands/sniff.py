"""`shred-edge sniff`: listen to a port or a broker, and print a rig file for what it carries."""

import logging
import math
from argparse import ArgumentParser, Namespace

from shred_bridge.links.serial.settings import SerialSettings
from shred_bridge.sniff.capture import listen_to_broker, listen_to_port
from shred_bridge.sniff.detect import Channel, Survey
from shred_bridge.sniff.draft_rig import LinkTable, broker_table, draft_rig, port_table, sensor_names
from shred_common.errors import InputError, ShredError
from shred_edge.cli.options.broker import add_login, broker_settings, is_broker
from shred_edge.cli.options.common import add_json, at_least, seconds, show

log = logging.getLogger(__name__)


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "source", metavar="PORT|BROKER_URL", help="what to listen to, such as /dev/ttyACM0 or mqtt://HOST"
    )
    parser.add_argument("--seconds", type=seconds, default=3.0, help="how long to listen (default: 3)")
    add_json(parser)
    port = parser.add_argument_group("for a port")
    port.add_argument(
        "--baud", type=at_least(1), default=115200, help="the port's baud rate (default: %(default)s)"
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


def main(args: Namespace) -> None:
    link, sniff = ("lab", _sniff_broker) if is_broker(args.source) else ("daq", _sniff_port)
    link_table, channels = sniff(args)
    found = [
        {
            "name": name,
            "topic": channel.topic,
            "field": channel.field,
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
    settings = SerialSettings("daq", args.source, args.baud, query=args.query)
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


def _no_readings(source: str, survey: Survey, fix: str) -> ShredError:
    heard = f"heard {survey.size} bytes, but no readings" if survey.size else "heard nothing"
    return ShredError(f"{source}: {heard}. {fix} For a slow device, raise --seconds.")


def _rate(channel: Channel) -> str:
    if channel.rate_hz:
        return f"{channel.rate_hz:.4g} Hz"
    return "once" if channel.count else "retained"


def _table(channels: list[Channel]) -> str:
    """Format the channels as TOML comments, so that the whole output is a valid rig file."""
    rows = [("channel", "rate", "last value")]
    for name, channel in zip(sensor_names(channels), channels, strict=True):
        rows.append((name, _rate(channel), f"{channel.last.value:g} {channel.last.unit}"))
    width = max(len(name) for name, _, _ in rows)
    return "\n".join(f"# {name:{width}}  {rate:>9}  {last}".rstrip() for name, rate, last in rows)
