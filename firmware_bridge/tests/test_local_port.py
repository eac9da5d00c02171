"""Opening a local port: who else may, and the order in which its speed and its modem lines are set."""

import contextlib
import os
import subprocess
import sys

import pytest
import serial

from shred_bridge.links.serial import port as ports
from shred_bridge.links.serial.settings import SerialSettings
from testkit.infrastructure.devices import until

termios = pytest.importorskip("termios", reason="needs pseudo-terminals")

HOLD = """
import sys
from shred_bridge.links.serial.port import open_port
from shred_bridge.links.serial.settings import SerialSettings
port = open_port(SerialSettings("daq", sys.argv[1]))
print(flush=True)
input()
"""


def opened(path, **settings):
    return contextlib.closing(ports.open_port(SerialSettings("daq", str(path), **settings))[0])


def another_program_can_open(device):
    """Try it as a program that takes no lock, and is not root's: the kernel refuses root nothing."""
    terminal = device.path.resolve()
    terminal.chmod(0o666)
    user = 65534 if os.getuid() == 0 else None
    return subprocess.run(["sh", "-c", f": < {terminal}"], user=user, capture_output=True).returncode == 0


@pytest.mark.parametrize("name", ["{}", "spy://{}?file=/dev/null"])
def test_no_other_program_can_open_the_port_until_we_close_it(device, name):
    with opened(name.format(device.path)):
        assert not another_program_can_open(device)

    assert another_program_can_open(device)


def test_a_port_is_free_again_once_its_holder_is_killed(device):
    command = [sys.executable, "-c", HOLD, device.path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        assert not another_program_can_open(device)
        holder.kill()

    until(lambda: another_program_can_open(device))


def test_a_special_speed_is_set_last_as_macos_requires(device, monkeypatch):
    speeds, set_attributes = [], termios.tcsetattr

    def as_on_macos(*arguments):
        if speeds:
            raise termios.error(22, "Invalid argument")
        set_attributes(*arguments)

    monkeypatch.setattr(termios, "tcsetattr", as_on_macos)
    monkeypatch.setattr(serial.Serial, "_set_special_baudrate", lambda _, baud: speeds.append(baud))

    with opened(device.path, baud=250000) as port:
        assert termios.tcgetattr(port.fileno())[6][termios.VMIN] == 1

    assert speeds == [250000]


@pytest.fixture
def line_states(monkeypatch):
    """Each state of (DTR, RTS) in turn, from the one in which the system opens a port."""
    states = [(True, True)]
    monkeypatch.setattr(serial.Serial, "_update_dtr_state", lambda p: states.append((p.dtr, states[-1][1])))
    monkeypatch.setattr(serial.Serial, "_update_rts_state", lambda p: states.append((states[-1][0], p.rts)))
    monkeypatch.setattr(ports, "_has_modem_lines", lambda _: True)  # a pseudo-terminal has none
    return states


def test_the_lines_fall_without_passing_the_state_that_resets_an_esp32(device, line_states):
    port, resets = ports.open_port(SerialSettings("daq", str(device.path), dtr=False))
    port.close()

    assert line_states[-1] == (False, False)
    assert (False, True) not in line_states
    assert resets, "an Uno has seen DTR rise all the same"


@pytest.mark.parametrize("name", ["/dev/ttyACM0", "/dev/cu.usbmodem1101"])
def test_dtr_stays_up_for_a_board_that_is_silent_without_it(device, line_states, monkeypatch, name):
    monkeypatch.setattr(os.path, "realpath", lambda _: name)

    with opened(device.path, dtr=False):
        assert set(line_states) == {(True, True)}
