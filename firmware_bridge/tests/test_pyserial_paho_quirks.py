"""The links cope with the surprising behaviours of pyserial and paho."""

import contextlib
import socket
import threading
from types import SimpleNamespace

import pytest
import serial
from serial import rfc2217

from shred_bridge.config.loader import load_rig
from shred_bridge.links.base import LinkDown, LinkRefused
from shred_bridge.links.mqtt.settings import BrokerSettings
from shred_bridge.links.serial import port as ports
from shred_bridge.links.serial.link import SerialLink
from shred_bridge.links.serial.settings import SerialSettings
from shred_bridge.rig import Rig
from shred_bridge.sniff.capture import listen_to_broker
from shred_common.errors import InputError
from testkit.factories.rigs import make_rig, write_rig
from testkit.infrastructure.devices import TIMEOUT_S, Peer
from testkit.infrastructure.mosquitto import Mosquitto

termios = pytest.importorskip("termios", reason="needs pseudo-terminals")

ACCEPTED = b"\x20\x02\x00\x00"


@contextlib.contextmanager
def scripted_broker(*answers):
    """Yield the port of a fake broker, which answers each packet of one client with the next answer."""

    def serve():
        with listener.accept()[0] as connection, contextlib.suppress(OSError):
            for answer in answers:
                connection.recv(4096)
                connection.sendall(answer)
            while connection.recv(4096):
                pass

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=serve, daemon=True).start()
        yield listener.getsockname()[1]


def test_parity_is_checked_and_a_break_discards_nothing(device, monkeypatch):
    attributes = termios.tcgetattr(device.fileno())
    attributes[0] |= termios.IGNPAR | termios.BRKINT  # as another program may have left them
    termios.tcsetattr(device.fileno(), termios.TCSANOW, attributes)

    with contextlib.closing(ports.open_port(SerialSettings("daq", str(device.path), bits="7E1"))[0]) as port:
        flags = termios.tcgetattr(port.fileno())[0]

    assert flags & (termios.INPCK | termios.IGNPAR | termios.BRKINT | termios.PARMRK) == termios.INPCK


def test_a_line_with_a_byte_that_failed_its_parity_is_dropped(device, tmp_path):
    with Rig(make_rig(tmp_path, {"port": device.path}, {"a": {}}), ["a"], {}, 0.1, lockstep=True) as rig:
        device.write(b"1\x005\n\x007\n9\x00\na:1\x005\n2\n")

        assert rig.wait(TIMEOUT_S)
        assert rig.latest() == [2]


@pytest.mark.filterwarnings("ignore:set(Daemon|Name):DeprecationWarning")
def test_a_port_over_rfc2217_resets_an_arduino_too():
    def serve():
        with listener.accept()[0] as connection:
            manager = rfc2217.PortManager(far, SimpleNamespace(write=connection.sendall))
            while data := connection.recv(4096):
                list(manager.filter(data))

    with socket.create_server(("127.0.0.1", 0)) as listener, serial.serial_for_url("loop://") as far:
        far.dtr = False
        threading.Thread(target=serve, daemon=True).start()
        port, resets = ports.open_port(
            SerialSettings("daq", f"rfc2217://127.0.0.1:{listener.getsockname()[1]}")
        )
        port.close()

        assert resets == far.dtr is True


def test_a_url_for_a_local_port_resets_an_arduino_too(device, monkeypatch, tmp_path):
    monkeypatch.setattr(ports, "_has_modem_lines", lambda _: True)  # a pseudo-terminal has none

    port, resets = ports.open_port(SerialSettings("daq", f"spy://{device.path}?file={tmp_path / 'log'}"))
    port.close()

    assert resets


def test_a_port_that_could_not_be_set_up_is_not_left_locked(device, monkeypatch):
    settings = SerialSettings("daq", str(device.path))

    def fail(_):
        raise termios.error(5, "Input/output error")

    monkeypatch.setattr(ports.posix, "_set_input_mode", fail)
    with pytest.raises(LinkDown, match="cannot set up") as kept:
        ports.open_port(settings)
    monkeypatch.undo()

    ports.open_port(settings)[0].close()
    assert kept.value.__cause__  # and with it the first port's object, as `LinkManager` keeps it


def test_errors_that_are_not_pyserials_own_are_refusals_too(device):
    for settings in SerialSettings("daq", str(device.path), baud=10**12), SerialSettings("daq", "hwgrep://("):
        with pytest.raises(LinkRefused, match="cannot be used"):
            ports.open_port(settings)


@pytest.mark.parametrize(
    ("link", "sensor", "message"),
    [
        ({"port": "socket://bridge"}, {}, "has no port number"),
        ({"port": "rfc2217://[::1]?timeout=3"}, {}, "has no port number"),
        ({"broker": "mqtt://lab"}, {"topic": "$share/group/a"}, "is a shared subscription"),
    ],
)
def test_an_address_that_could_never_give_a_reading_is_refused(tmp_path, link, sensor, message):
    with pytest.raises(InputError, match=message):
        make_rig(tmp_path, link, {"a": sensor})


def test_a_broker_that_refuses_the_protocol_is_not_blamed_on_tls_alone(tmp_path):
    with scripted_broker(b"\x20\x02\x00\x01") as port:
        rigfile = make_rig(tmp_path, {"broker": f"mqtt://127.0.0.1:{port}"}, {"a": {"topic": "a"}})
        with pytest.raises(InputError, match=r"speaks MQTT 3\.1\.1"):
            Rig(rigfile, ["a"], {}, 0.1, lockstep=True).__enter__()


def test_a_listener_says_that_its_subscription_was_refused():
    with (
        scripted_broker(ACCEPTED, b"\x90\x03\x00\x01\x80") as port,
        pytest.raises(InputError, match="will not let us read lab/#"),
    ):
        listen_to_broker(BrokerSettings("lab", "127.0.0.1", port), "lab/#", TIMEOUT_S)


def test_a_listener_skips_a_topic_that_is_not_text():
    messages = b"\x30\x04\x00\x01\xff1" + b"\x30\x04\x00\x01a2"
    with scripted_broker(ACCEPTED, messages + b"\x90\x03\x00\x01\x00") as port:
        survey = listen_to_broker(BrokerSettings("lab", "127.0.0.1", port), "#", 0.01)

    assert [(channel.topic, channel.last.value) for channel in survey.channels()] == [("a", 2)]


def test_waiting_is_announced_only_once_every_link_is_open(tmp_path, device, monkeypatch):
    open_port = SerialLink.open
    with Mosquitto() as broker, Peer(broker, "status") as peer:

        def open_slowly(link):
            while not any(each.ready for each in rig._links if each is not link):
                threading.Event().wait(0.01)
            threading.Event().wait(0.3)
            peer.publish("status", "port opens", retain=True)
            open_port(link)

        monkeypatch.setattr(SerialLink, "open", open_slowly)
        path = write_rig(tmp_path, {"port": device.path}, {"a": {}}, {"u": {}})
        path.write_text(path.read_text() + f'[links.lab]\nbroker = "{broker.url}"\nstatus = "status"')
        rig = Rig(load_rig(path), ["a"], {"u": 1}, 0.1, lockstep=True)
        with rig:
            assert [peer.next_payload(), peer.next_payload()] == [b"port opens", b"waiting"]
