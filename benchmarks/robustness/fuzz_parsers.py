"""Coverage-guided fuzzing of everything that reads bytes from a link.

    pip install atheris
    python benchmarks/robustness/fuzz_parsers.py -max_total_time=300

Stops at the first crash, buffer past its limit, input that takes over 2 s, or stream whose readings
depend on how it was split. Other arguments go to libFuzzer.
"""

import json
import logging
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["shred_bridge"]):
    from shred_bridge.channels import Sensor
    from shred_bridge.codecs import frames
    from shred_bridge.codecs.stream import MAX_LINE_BYTES
    from shred_bridge.drop_counter import DropCounter
    from shred_bridge.links.base import LinkContext, LinkRefused
    from shred_bridge.links.mqtt.link import TopicReader
    from shred_bridge.links.serial.protocols import FrameProtocol, LineProtocol
    from shred_bridge.links.serial.settings import SerialSettings
    from shred_bridge.readings.buffer import LockstepQueue
    from shred_bridge.sniff.detect import Survey
    from shred_bridge.sniff.draft_rig import draft_rig
    from shred_common.text_files import tomllib

CASES = Path(__file__).parents[2] / "firmware_bridge/tests/cases"
PERIOD_S = 0.01
FIELDS = [(None, None), (2, 3), (None, 3), ("x.y", "v[1]"), (None,)]
GREETING = frames.Frame(frames.Kind.GREETING, 0, bytes([1, 2, 0, 1, 0, 0]))


def context_for(fields, lockstep):
    sensors = [Sensor(name, "daq", "t", field) for name, field in zip("ab", fields, strict=False)]
    drops = DropCounter("daq")
    buffer = LockstepQueue(sensors, {"daq": drops}, PERIOD_S)
    return LinkContext(sensors, [], {}, PERIOD_S, lockstep, False, buffer.put, drops)


def read_serial(kind, context, stream, piece, limit):
    """Feed `stream` to a protocol, `piece` bytes at a time, and return its reports in comparable form."""
    protocol = kind(SerialSettings("daq", "port"), context)
    splitter = protocol.restart()
    reports = []
    try:
        for start in range(0, len(stream), piece):
            for message in splitter.feed(stream[start : start + piece]):
                reports.append(protocol.read(message))
                context.deliver(reports[-1])
            assert len(splitter.partial) <= limit
    except LinkRefused:
        reports.append("refused")
    assert len(context.drops.counts) < 16
    return repr(reports)


def fuzz_lines(stream, fields, lockstep, piece):
    whole, split = (
        read_serial(LineProtocol, context_for(fields, lockstep), stream, size, MAX_LINE_BYTES)
        for size in (1 << 20, piece)
    )
    assert whole == split


def fuzz_frames(stream, fields, lockstep, piece):
    # A fuzzer cannot guess a CRC, so each line of the input is also sent as the inside of a valid frame.
    inner = [frames.Frame(line[0], line[1], line[2:]) for line in stream.split(b"\n") if len(line) > 1]
    wire = frames.encode(GREETING) + stream + b"".join(map(frames.encode, inner))
    whole, split = (
        read_serial(FrameProtocol, context_for(FIELDS[0], lockstep), wire, size, frames.MAX_ENCODED)
        for size in (1 << 20, piece)
    )
    assert whole == split
    assert frames.unstuff(frames.stuff(stream)) == stream


def fuzz_mqtt(stream, fields, lockstep, piece):
    topic = TopicReader("t", context_for(fields, lockstep))
    for payload in stream.split(b"\n"):
        topic.receive(payload, retained=False)


def fuzz_sniff(stream, fields, lockstep, piece):
    survey = Survey()
    for time_s, line in enumerate(stream.split(b"\n")):
        survey.add_text("t" if lockstep else None, line, time_s)
    drafted = tomllib.loads(draft_rig("daq", {"port": "port"}, survey.channels()))
    assert list(drafted) == ["links", "sensors", "actuators"]


TARGETS = [fuzz_lines, fuzz_frames, fuzz_mqtt, fuzz_sniff]


def run_one(data):
    """Run one input. Its first byte chooses the target and its settings, and its second the piece size."""
    if len(data) > 2:
        choice, piece = data[:2]
        TARGETS[choice % 4](data[2:], FIELDS[choice // 8 % len(FIELDS)], bool(choice & 4), piece + 1)


def seed(folder):
    """Write a starting corpus, made from the tests' samples of real devices."""
    serial, broker = (json.loads((CASES / name).read_text()) for name in ("serial.json", "mqtt.json"))
    streams = [case.get("once", "") + "".join(case["repeat"]) * 3 for case in serial]
    streams += ["\n".join(payload for _, payload in case["repeat"]) for case in broker]
    streams += [
        "\x1b[0;32mI (1) t: g: x=1 Y=2\n",
        "12:00:01 -> a:1,2 b:nan\n",
        "{'v': [None, 1]}\n",
        "a 1 b 2\n",
    ]
    for number, stream in enumerate(streams):
        for choice in range(8):
            (folder / f"{number}-{choice}").write_bytes(bytes([choice, 2]) + stream.encode("latin-1"))


if __name__ == "__main__":
    logging.disable()
    corpus = Path(tempfile.mkdtemp(prefix="shred-fuzz-"))
    seed(corpus)
    defaults = ["-seed=1", "-timeout=2", f"-max_len={2 * MAX_LINE_BYTES}", f"-artifact_prefix={corpus}/"]
    atheris.Setup([sys.argv[0], *defaults, "-print_final_stats=1", *sys.argv[1:], str(corpus)], run_one)
    atheris.Fuzz()
