"""The rig file's estimates: what is sent, when, and that commands never wait for them."""

import json
import signal
import threading
from types import SimpleNamespace

import numpy as np
import pytest
from numpy import nan
from numpy.testing import assert_allclose

from shred_bridge.channels import Actuator
from shred_bridge.codecs.commands import PIECE, payload_encoder
from shred_common import clock
from shred_common.errors import InputError
from shred_runtime.inference.policy_runner import PolicyRunner
from shred_runtime.observers.background import BackgroundWorker, SlackGate
from testkit.factories.models import by_the_paper, random_model
from testkit.factories.sessions import make_session, ticking
from testkit.factories.supervisors import JOINT, healthy
from testkit.infrastructure.devices import TIMEOUT_S, Peer, until
from testkit.infrastructure.mosquitto import Mosquitto

STATE = '[estimates]\nstate = { link = "lab", topic = "state" }'


@pytest.fixture
def broker():
    with Mosquitto() as broker:
        yield broker


@pytest.fixture(scope="module")
def model():
    return random_model(hidden=8, decoder=(8,))[0]


def states(model, readings):
    return [step["state"] for step in by_the_paper(model, readings)]


def test_each_way_of_sending_a_field_gives_the_papers_estimate(tmp_path, broker, model, device):
    ways = {
        "whole": ("", json.loads, lambda state: state),
        "packed": (', encoding = "float32"', lambda b: np.frombuffer(b, "<f4"), lambda state: state),
        "modes": (', encoding = "coefficients"', json.loads, lambda state: model.bases["state"] @ state),
        "point": (", index = 7", float, lambda state: state[7]),
        "sum": (", index = [1, 2], weights = [2, -1]", float, lambda state: 2 * state[1] - state[2]),
        "text": (
            """, index = 3, template = '{"v": {value}}'""",
            lambda b: json.loads(b)["v"],
            lambda s: s[3],
        ),
    }
    rig = [f'[links.scope]\nport = "{device.path}"', "[estimates]"]
    rig += [f'{n} = {{ link = "lab", topic = "e/{n}", output = "state"{way[0]} }}' for n, way in ways.items()]
    rig += ['line = { link = "scope", output = "state", index = [4, 5] }']
    session = make_session(tmp_path, broker.url, "\n".join(rig), lockstep=True)
    with Peer(broker, "e/+") as peer, ticking(session, broker) as tick:
        tick(healthy(8))

        for state in states(model, healthy(8)):
            for _, read, expected in ways.values():
                assert_allclose(read(peer.next_payload()), expected(state), atol=1e-4)
            assert_allclose(json.loads(b"[%b]" % device.read_until()), state[4:6], atol=1e-4)
    assert session.summary()["estimates"] == {link: {"sent": 8, "unsent": 0} for link in ("lab", "scope")}


def test_in_real_time_a_port_of_its_own_carries_an_estimate(tmp_path, broker, model, device):
    rig = f'[links.scope]\nport = "{device.path}"\n[estimates]\nstate = {{ link = "scope", index = 4 }}'
    with ticking(make_session(tmp_path, broker.url, rig), broker) as tick:
        for reading, state in zip(healthy(3), states(model, healthy(3)), strict=True):
            tick([reading])

            assert float(device.read_until()) == pytest.approx(state[4], abs=1e-4)


def test_none_is_sent_while_waiting_or_safe(tmp_path, broker):
    readings = healthy(30)
    readings[:3, 0] = readings[15:] = nan
    session = make_session(tmp_path, broker.url, STATE, lockstep=True)
    with Peer(broker, "state") as peer:
        with ticking(session, broker) as tick:
            tick(readings)
        peer.publish("state", "end")

        assert session.summary()["modes"] == {"waiting": 3, "live": 12, "blind": JOINT, "safe": 15 - JOINT}
        assert len(list(iter(peer.next_payload, b"end"))) == 12 + JOINT


def test_in_real_time_commands_go_on_past_an_estimate_that_hangs_and_a_stale_one_is_dropped(
    tmp_path, broker, model, monkeypatch
):
    hanging, released, estimate = threading.Event(), threading.Event(), PolicyRunner.estimate
    session = make_session(tmp_path, broker.url, f"{STATE}\n[telemetry]\nenabled = false")

    def hang(runner, latent):
        hanging.set()
        assert released.wait(TIMEOUT_S)
        return estimate(runner, latent)

    monkeypatch.setattr(PolicyRunner, "estimate", hang)
    monkeypatch.setattr("shred_bridge.links.mqtt.link.MAX_ANSWER_S", TIMEOUT_S)
    with Peer(broker, "motor") as motor, Peer(broker, "state") as peer, ticking(session, broker) as tick:
        tick(healthy(1))
        assert hanging.wait(TIMEOUT_S)
        tick([*healthy(9, start=1), *np.full((10, 3), nan)])
        assert len([motor.next_payload() for _ in range(20)]) == 20
        assert session.status()["mode"] == "safe"

        worker = session.observers[-1]
        wanted, asked = worker._wanted, []
        worker._wanted = lambda: (asked.append(wanted()), asked[-1])[1]
        released.set()
        assert until(lambda: asked) == [False]
        tick(healthy(1, start=40))

        assert_allclose(json.loads(peer.next_payload()), states(model, healthy(1, start=40))[0], atol=1e-4)


def test_a_frozen_broker_is_left_one_estimate_and_then_gets_the_newest(tmp_path, broker, model):
    with Mosquitto() as other, Peer(other, "state") as peer:
        rig = f'[links.far]\nbroker = "{other.url}"\nstatus = ""\n{STATE.replace("lab", "far")}'
        with ticking(make_session(tmp_path, broker.url, rig), broker) as tick:
            tick(healthy(1))
            peer.next_payload()
            other.process.send_signal(signal.SIGSTOP)
            tick(healthy(40, start=1))
            other.process.send_signal(signal.SIGCONT)

            newest = states(model, healthy(41))[-1]
            assert any(np.allclose(json.loads(peer.next_payload()), newest, atol=1e-4) for _ in range(2))


@pytest.mark.parametrize("template", [None, "[{value:.8e}]"])
def test_a_wide_field_is_written_in_pieces_with_a_pause_before_each(template):
    field, pauses = np.random.default_rng(0).normal(size=10 * PIECE - 1).astype(np.float32), []
    wired = Actuator("state", "lab", "state", template=template)

    payload = payload_encoder(wired, field.size, lambda: pauses.append(1))(field)

    assert payload == payload_encoder(wired, field.size)(field)
    assert len(pauses) == 10


@pytest.mark.parametrize(
    ("ago", "ended", "waits"), [(0.1, True, False), (0.1, False, True), (0.9, True, True)]
)
def test_a_background_thread_works_only_in_the_time_just_after_a_tick(ago, ended, waits):
    period_s, rig, went_on = 1000.0, SimpleNamespace(taken_s=-np.inf), threading.Event()
    gate = SlackGate(rig, period_s, lockstep=False)
    worker = BackgroundWorker("test", lambda: (gate.pause(), went_on.set()), gate)
    rig.taken_s = clock.monotonic() - ago * period_s
    if ended:
        gate.ticked()
    worker.start()
    until(lambda: gate._waiting or went_on.is_set())

    assert went_on.wait(0.05) != waits
    rig.taken_s = clock.monotonic()
    gate.ticked()
    assert went_on.wait(TIMEOUT_S)


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ('stat = { link = "lab", topic = "x" }', 'estimate "stat" is not an estimate of .* mean "state"'),
        ('jets = { link = "lab", topic = "x" }', '"jets" is not an estimate'),
        ('state = { link = "lab", topic = "x", index = 30 }', 'has index 30, and "state" has 30 values'),
        ('state = { link = "lab", topic = "x", max = 1 }', "has no limits. Remove max"),
        ('state = { link = "lab", topic = "x", template = "{no}" }', 'estimates on link "lab": the template'),
        ('state = { link = "lab", topic = "in" }', 'sensor "s2" and estimate "state" have the same topic'),
        ('state = { link = "twin", topic = "motor" }', 'actuator "motor" and estimate "state" have the same'),
        ('state = { link = "daq" }', 'link "daq" carries readings or commands'),
        ('state = { link = "slow" }', "30 values take .* Raise baud"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_opened(tmp_path, entry, message):
    url = "mqtt://127.0.0.1"
    links = f'[links.daq]\nport = "a"\n[links.slow]\nport = "b"\n[links.twin]\nbroker = "{url}"'

    with pytest.raises(InputError, match=message):
        make_session(tmp_path, url, f'jets = {{ link = "daq", index = 0 }}\n{links}\n[estimates]\n{entry}')
