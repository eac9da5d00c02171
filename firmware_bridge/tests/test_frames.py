"""The frame protocol's Python and C implementations agree with its specification and with each other."""

import re
import struct
import subprocess
from math import inf, nan
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shred_bridge.codecs import frames
from shred_bridge.codecs.frames import Frame, Kind
from shred_bridge.codecs.stream import Splitter
from shred_bridge.drop_counter import DropCounter, Unreadable
from testkit import requirements
from testkit.infrastructure.avr import LIBRARY

HERE = Path(__file__).parent
PAGE = (HERE.parents[1] / "docs/reference/frames.md").read_text(encoding="utf-8")
VECTORS = [
    (Frame(int(kind), int(sequence), bytes.fromhex(body)), bytes.fromhex(wire))
    for kind, sequence, body, wire in re.findall(r"\| (\d) \| (\d+) \| `(.*)` \| `(.*)` \|", PAGE)
]
SAFE = "drove 0.5 -0.5"

seeded = settings(derandomize=True, database=None, deadline=None)
# Runs near 254 bytes are where COBS goes wrong.
runs = st.lists(st.sampled_from([0, 1, 246, 247, 250, 251, 253, 254, 255]), max_size=3)
bodies = st.binary(max_size=40) | runs.map(lambda sizes: b"\0".join(b"\x07" * size for size in sizes))
any_frame = st.builds(Frame, st.integers(0, 255), st.integers(0, 0xFFFF), bodies)


class Firmware:
    """The Arduino library running on this machine, driven through the program in host/main.cpp."""

    def __init__(self, process):
        self._process = process
        self.at_start = self._answer()

    def request(self, *words):
        print(*(w.hex() if isinstance(w, bytes) else w for w in words), file=self._process.stdin, flush=True)
        return self._answer()

    def decode(self, wire):
        found = [line.split(" ") for line in self.request("decode", wire)]
        return [Frame(int(kind), int(sequence), bytes.fromhex(body)) for _, kind, sequence, body in found]

    def drives(self, time_ms, wire=b""):
        return [line for line in self.request("poll", time_ms, wire) if line.startswith("drove")]

    def _answer(self):
        lines = []
        while (line := self._process.stdout.readline()) != ".\n":
            assert line, "the firmware crashed"
            lines.append(line.rstrip("\n"))
        return lines


@pytest.fixture(scope="module")
def program(tmp_path_factory):
    built = tmp_path_factory.mktemp("firmware") / "firmware"
    checks = ["-Wall", "-Wextra", "-Werror", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    codec = built.with_suffix(".o")
    c99 = [requirements.tool("gcc", "gcc"), "-std=c99", "-pedantic", *checks]
    subprocess.run([*c99, "-c", LIBRARY / "src/shred_frame.c", "-o", codec], check=True)
    cpp = [requirements.tool("g++", "g++"), "-std=c++11", *checks, "-I", HERE / "host", "-I", LIBRARY / "src"]
    subprocess.run([*cpp, HERE / "host/main.cpp", codec, "-o", built], check=True)
    return built


def running(*command):
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        yield Firmware(process)


@pytest.fixture(scope="module")
def codec(program):
    yield from running(program)


@pytest.fixture
def device(program):
    yield from running(program)


@pytest.fixture
def mbed(program):
    """A device whose port always reports that it has no room."""
    yield from running(program, "mbed")


def python_decode(wire):
    found = []
    for message in Splitter(b"\0", frames.MAX_ENCODED, DropCounter("daq")).feed(wire):
        try:
            found.append(frames.decode(message))
        except Unreadable:
            continue
    return found


def hello(version=1, sensors=2, commands=2):
    return frames.encode(Frame(Kind.HELLO, 0, bytes([version, sensors, commands])))


def command(sequence, *values):
    return frames.encode(Frame(Kind.COMMANDS, sequence, struct.pack(f"<{len(values)}f", *values)))


def written(lines):
    return python_decode(b"".join(bytes.fromhex(line[6:]) for line in lines if line.startswith("wrote")))


def test_python_passes_the_vectors():
    assert len(VECTORS) == 5
    for frame, wire in VECTORS:
        assert frames.encode(frame) == wire
        assert python_decode(wire) == [frame]


def test_c_passes_the_vectors(codec):
    for frame, wire in VECTORS:
        assert codec.request("encode", *frame) == [f"wrote {wire.hex()}"]
        assert codec.decode(wire) == [frame]


@seeded
@given(frame=any_frame | st.just(Frame(3, 0x0101, b"\x07" * 4 * frames.MAX_VALUES)))
def test_both_sides_write_the_same_bytes_and_read_them_back(codec, frame):
    wire = frames.encode(frame)

    assert codec.request("encode", *frame) == [f"wrote {wire.hex()}"]
    assert codec.decode(wire) == python_decode(wire) == [frame]


@seeded
@given(hit=any_frame, following=any_frame, data=st.data())
def test_after_any_damage_the_next_frame_is_read_and_no_false_one(codec, hit, following, data):
    wire = frames.encode(hit)
    start = data.draw(st.integers(0, len(wire)))
    stop = data.draw(st.integers(start, len(wire)))
    noise = data.draw(st.binary(max_size=8) | st.just(b"\xff" * 2000))
    stream = wire[:start] + noise + wire[stop:] + frames.encode(following)

    assert codec.decode(stream) == python_decode(stream)
    assert python_decode(stream) in ([following], [hit, following])


def test_the_device_starts_safe_and_greets_until_it_is_linked(device):
    unlinked = Frame(Kind.GREETING, 0, bytes([1, 2, 2, 0, 100, 0]))

    assert device.at_start[0] == SAFE
    assert written(device.at_start) == written(device.request("poll", 500)) == [unlinked]
    assert written(device.request("poll", 510, hello()))[0].body[3] == 1
    assert written(device.request("poll", 2000)) == []


def test_the_device_numbers_its_readings(device):
    sent = written(device.request("send", 0.25, -0.5) + device.request("send", 1, 2))

    assert sent == [VECTORS[2][0], Frame(Kind.READINGS, 2, struct.pack("<2f", 1, 2))]


@pytest.mark.parametrize("greeting", [b"", hello(version=2), hello(sensors=3), hello(commands=0)])
def test_the_device_obeys_only_a_host_that_it_agrees_with(device, greeting):
    assert device.drives(1, greeting + command(1, 1, 2)) == []
    assert device.drives(2, hello() + command(2, 1, 2)) == ["drove 1 2"]


@pytest.mark.parametrize("start_ms", [0, 2**32 - 50], ids=["at start", "as the clock wraps"])
def test_the_device_goes_safe_at_its_timeout_and_resumes(device, start_ms):
    def at(ms, wire=b""):
        return device.drives((start_ms + ms) % 2**32, wire)

    at(0, hello())
    assert at(10, command(1, 1, 2)) == ["drove 1 2"]
    assert at(109) == []
    assert at(110) == [SAFE]
    assert at(150, command(40_000, 3, 4)) == ["drove 3 4"]


@pytest.mark.parametrize(
    "bad",
    [command(5, 9, 9), command(4, 9, 9), command(6, nan, 9), command(6, 9, -inf), command(6, 9)],
    ids=["repeated", "older", "nan", "infinite", "short"],
)
def test_a_bad_command_neither_moves_the_outputs_nor_delays_the_timeout(device, bad):
    device.drives(0, hello() + command(5, 1, 2))

    assert device.drives(50, bad) == []
    assert device.drives(100) == [SAFE]


def test_sequence_numbers_wrap(device):
    assert device.drives(0, hello() + command(0xFFFF, 1, 2) + command(0, 3, 4)) == ["drove 1 2", "drove 3 4"]


def test_commands_that_grew_old_while_the_sketch_was_busy_are_not_obeyed(device):
    device.drives(0, hello() + command(1, 1, 2))

    assert device.drives(5000, command(2, 3, 4) + command(3, 3, 4)[:9]) == [SAFE]
    assert device.drives(5001, command(3, 3, 4)[9:]) == []


def test_a_host_that_only_listens_ends_the_last_ones_command(device):
    device.drives(0, hello() + command(1, 1, 2))

    assert device.drives(1, hello(commands=0)) == [SAFE]


@pytest.mark.parametrize(("board", "capacity"), [("device", 8), ("device", 64), ("mbed", 64)])
def test_the_timeout_fires_though_the_host_has_stopped_reading(request, board, capacity):
    device = request.getfixturevalue(board)
    assert device.drives(0, hello()) + device.drives(0, command(1, 1, 2)) == ["drove 1 2"]
    device.request("port", capacity, 0)

    events = []
    for ms in range(1, 100):
        events += device.request("send", 1, 2) + device.request("poll", ms, hello() if ms == 50 else b"")

    assert "blocked" not in events
    assert device.request("poll", 100)[0] == SAFE


def test_a_port_that_hides_its_room_carries_every_reading_while_commands_come(mbed):
    assert written(mbed.request("poll", 0, hello()))[0].kind == Kind.GREETING

    sent = []
    for step in range(1, 101):
        sent += mbed.request("send", step, 0)
        mbed.request("poll", 20 * step, command(step, 1, 2) if step % 10 else b"")  # some are lost

    assert [frame.sequence for frame in written(sent)] == list(range(1, 101))


def test_a_frame_larger_than_the_ports_buffer_leaves_in_pieces(device):
    device.request("port", 8, 1)

    pieces = device.request("send", 0.25, -0.5) + device.request("poll", 1) + device.request("poll", 2)

    assert len(pieces) == 3
    assert written(pieces) == [VECTORS[2][0]]


def test_once_the_host_reads_again_it_gets_new_readings_and_can_count_the_lost(device):
    device.request("port", 64, 0)
    sent = [line for step in range(1, 21) for line in device.request("send", step, 0)]
    device.request("port", 64, 1)
    sent += device.request("send", 21, 0)

    assert [frame.sequence for frame in written(sent)] == [1, 2, 3, 4, 21]
