"""A rig file's mistakes are found when it is read, and each message says how to fix one."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shred_bridge.channels import Actuator, Sensor
from shred_bridge.codecs.commands import format_number, payload_encoder
from shred_bridge.config.loader import load_rig
from shred_bridge.config.warnings import limit_warnings
from shred_bridge.rig import Rig
from shred_common.errors import InputError

ROOT = Path(__file__).parents[2]
RIG = """
[links.daq]
port = "/dev/ttyACM0"

[links.lab]
broker = "mqtt://127.0.0.1:1883"

[sensors]
theta = { link = "daq" }
inlet = { link = "lab", topic = "tele/rig", field = "DS18B20.Temperature", valid = [-55, 84] }

[actuators]
motor = { link = "lab", topic = "motor/set", min = -10, max = 10 }
"""


def load(tmp_path, text, encoding="utf-8"):
    (tmp_path / "rig.toml").write_text(text, encoding=encoding)
    return load_rig(tmp_path / "rig.toml")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_rig_file_is_read_however_it_was_saved(tmp_path, encoding):
    rigfile = load(tmp_path, "version = 1\n" + RIG, encoding)

    assert rigfile.sensors["inlet"] == Sensor(
        "inlet", "lab", "tele/rig", "DS18B20.Temperature", valid=(-55, 84)
    )
    assert rigfile.actuators["motor"].max == 10


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("\n", "version = 2\nnovel = 1\n", "is version 2, and this release reads version 1. Upgrade"),
        ("[sensors]", "[sensor]", '"sensor" is not a setting here. Did you mean "sensors"?'),
        ("port =", "prot =", 'link "daq": "prot" is not a setting here. Did you mean "port"?'),
        ('ACM0"', 'ACM0"\nbaud = "9600"', "baud must be a whole number"),
        ('ACM0"', 'ACM0"\nformat = "frame"', 'Did you mean "frames"?'),
        ('ACM0"', 'ACM0"\nformat = "frames"\nquery = "?"', 'query is for format = "lines"'),
        ('ACM0"', 'ACM0"\n[links.b]\nport = "/dev/ttyACM0"', 'link "daq" and link "b" have the same port'),
        ("mqtt://", "http://", "a broker is written mqtt://HOST:PORT"),
        (":1883", ":port", "a broker is written mqtt://HOST:PORT"),
        (':1883"', ':1883"\nca_file = "ca.crt"', "mqtt:// is not encrypted. Write mqtts://"),
        (':1883"', ':1883"\npassword_env = "P"', "a password and no username"),
        ('"daq" }', '"dak" }', 'sensor "theta": there is no link "dak". Did you mean "daq"?'),
        ('{ link = "daq" }', '"daq"', 'sensor "theta" must be a table'),
        ('"daq" }', '"daq", field = 0 }', "a column number counted from 1"),
        ('"daq" }', '"daq", field = true }', "a column number counted from 1"),
        ('"daq" }', '"daq", topic = "t" }', 'link "daq" is a serial port'),
        ('"daq" }', '"daq", scale = nan }', "scale must be a finite number"),
        ('"daq" }', '"daq", scale = true }', "scale must be a finite number"),
        ('topic = "tele/rig", ', "", "topic is missing"),
        ("tele/rig", "tele/+", "topic has a wildcard"),
        ('{ link = "daq" }', '{ lnk = "daq" }', '"lnk" is not a setting here. Did you mean "link"?'),
        ('motor/set"', 'motor/set", template = "{value}", encoding = "float32"', "without a template"),
        ("[-55, 84]", "[84, -55]", "valid must be [lowest, highest]"),
        ("min = -10", "min = 20", "min must be the lower"),
        ("min = -10", "min = 2", "its safe value, 0, is outside min and max"),
        ("min = -10", "slew = 0", "slew is the largest change per second"),
        ("min = -10", "safe = false", "safe must be a finite number"),
        ("min = -10", "index = [1, 2], weights = [1]", "has 1 weights for 2 points"),
        ("min = -10", "index = -1", "counted from 0"),
        ("min = -10", 'encoding = "coefficients"', "cannot be applied here"),
        ("motor/set", "tele/rig", 'sensor "inlet" and actuator "motor" have the same topic'),
        ("motor =", "theta =", 'sensor "theta" and actuator "theta" have the same name'),
        ("min = -10", 'template = "on"', "the template leaves out {motor}"),
        ("min = -10", 'template = "{valeu}"', 'Did you mean "value"?'),
        ("min = -10", 'template = "{value.__class__}"', "is not an actuator here"),
        ("min = -10", 'template = "{value[1]}"', "the last is [0]"),
        ("min = -10", 'template = "{value:>999999}"', "Write the format like :.3f"),
        ("min = -10", 'template = "{{value}}"', "doubled braces"),
        ("min = -10", 'min = -0.96, template = "{value:.1f}"', "would round the limit -0.96 to -1.0"),
        ("min = -10", 'safe = 0.6, template = "{value:d}"', "would send the safe value 0.6 as 1."),
        ("min = -10", 'safe = 0.004, template = "{value:.2f}"', "would send the safe value 0.004 as 0.00."),
        ("min = -10", 'safe = -1500, template = "{value:.0e}"', "would send the safe value -1500 as -2e+03."),
        ("min = -10", 'min = 0, template = "{value:OFF/ON}"', "The word for max comes first: write :ON/OFF"),
        ("min = -10", 'template = "{value:ON/OFF}"', "sends ON for max and OFF for min. Set both"),
        ("min = -10", 'min = -10, template = "{value:ON/OFF}"', "make safe one of the two"),
        ('"tele/rig"', '"tele/rig", where = 1', "where must be a table"),
        ('"tele/rig"', '"tele/rig", where = { id = [1] }', "where must give id as text"),
        ('"tele/rig"', '"tele/rig", where = { id = 9007199254740993 }', "a number of up to 15 digits"),
        ('"daq" }', '"daq", line = 2 }', "line chooses a line of a reply, and there is no query"),
        ('"daq" }', '"daq", query = "SCAN", line = 2 }', 'line is 2. Give link "daq" reply_lines'),
        ('"daq" }', '"daq", query = "T1" }\nphi = { link = "daq" }', 'sensor "phi" has no query'),
        ('ACM0"', 'ACM0"\nack = 1', "ack must be true, false, the text"),
        ('ACM0"', 'ACM0"\ntimeout_s = 0', "timeout_s is the longest wait for a reply"),
        ('ACM0"', 'ACM0"\nreply_lines = { SCAN = 0 }', "reply_lines: SCAN must be from 1"),
        (':1883"', ':1883"\nclient_id = ""', "client_id must be 1 to 128 visible characters"),
    ],
)
def test_a_mistake_is_named_with_its_fix(tmp_path, old, new, message):
    with pytest.raises(InputError, match=rf"rig\.toml: .*{re.escape(message)}"):
        Rig(load(tmp_path, RIG.replace(old, new, 1)), ["theta"], {"motor": 1}, 0.1)


@pytest.mark.parametrize(("safe", "spec"), [(0.1, ".1f"), (0.1, ".12f"), (7, "03d"), (0.001, "g")])
def test_a_format_that_writes_the_safe_value_is_accepted(tmp_path, safe, spec):
    text = RIG.replace("min = -10", f'safe = {safe}, template = "{{value:{spec}}}"')

    Rig(load(tmp_path, text), ["theta"], {"motor": 1}, 0.1)


@pytest.mark.parametrize(
    ("template", "off", "on"),
    [("{value:ON/OFF}", b"OFF", b"ON"), ('{"on": {value:true/false}}', b'{"on": false}', b'{"on": true}')],
)
def test_a_switch_is_sent_the_word_for_the_nearer_limit(template, off, on):
    encode = payload_encoder(Actuator("relay", "lab", "relay", template=template, min=0, max=100), 1)

    assert [encode(np.float32([value])) for value in (0, 50, 51, 100)] == [off, off, on, on]


def with_second_link(link, actuator):
    return f'{RIG}fan = {{ link = "second", {actuator} }}\n[links.second]\n{link}\n'


@pytest.mark.parametrize("url", ["mqtt://127.0.0.1", "mqtt://fan@LocalHost:1883/", "mqtts://[::1]"])
@pytest.mark.parametrize(
    ("actuator", "other"),
    [
        ('topic = "motor/set"', 'actuator "motor"'),
        ('topic = "motor/set", template = "{fan:.2f}"', 'actuator "motor"'),
        ('topic = "tele/rig"', 'sensor "inlet"'),
        ('topic = "status"', "the status"),
        ('topic = "status", template = "F {value}"', "the status"),
    ],
)
def test_topics_clash_across_the_links_to_one_broker(tmp_path, url, actuator, other):
    text = with_second_link(f'broker = "{url}"', actuator).replace(':1883"', ':1883"\nstatus = "status"', 1)

    with pytest.raises(InputError, match="have the same topic") as refusal:
        load(tmp_path, text)

    assert other in str(refusal.value)
    assert 'actuator "fan"' in str(refusal.value)


@pytest.mark.parametrize(
    ("url", "actuator"),
    [
        ("mqtt://127.0.0.1:1884", 'topic = "motor/set"'),
        ("mqtt://127.0.0.1", 'topic = "motor/set", template = "F {value}"'),
        ("mqtt://127.0.0.1", 'topic = "fan/set"'),  # and both links have the default status topic
    ],
)
def test_commands_that_can_be_told_apart_do_not_clash(tmp_path, url, actuator):
    assert len(load(tmp_path, with_second_link(f'broker = "{url}"', actuator)).actuators) == 2


def test_two_links_cannot_have_one_client_id(tmp_path):
    text = with_second_link('broker = "mqtt://127.0.0.1:1883"', 'topic = "fan"')

    with pytest.raises(InputError, match="have the same client_id"):
        load(tmp_path, text.replace(':1883"', ':1883"\nclient_id = "rig"'))


@pytest.mark.parametrize(
    ("limits", "missing"),
    [
        ("slew = 1", ["min or max"]),
        ("min = 0", ["max"]),
        ("min = 0, max = 1", []),
        ('encoding = "coefficients"', []),
    ],
)
def test_an_actuator_without_limits_is_found(tmp_path, limits, missing):
    rigfile = load(tmp_path, RIG.replace("min = -10, max = 10", limits))

    assert [re.search("has no (.*), so", finding)[1] for finding, _ in limit_warnings(rigfile)] == missing


@pytest.mark.parametrize(
    "link",
    [
        'broker = "mqtt://rig:hunter2@127.0.0.1"',
        'broker = "mqtt://rig:hunter2/#@127.0.0.1"',
        'broker = "rig:hunter2@127.0.0.1"',
        'port = "mqtt://rig:hunter2@127.0.0.1"',
        'broker = "mqtt://127.0.0.1"\npassword = "hunter2"',
    ],
)
def test_a_password_in_the_file_is_refused_and_not_repeated(tmp_path, link):
    with pytest.raises(InputError) as refusal:
        load(tmp_path, RIG.replace('broker = "mqtt://127.0.0.1:1883"', link))

    assert "hunter2" not in str(refusal.value)


def test_the_examples_and_the_manual_load(tmp_path):
    examples = list(ROOT.glob("examples/rigs/*.toml"))
    pages = [ROOT / f"docs/reference/{name}.md" for name in ("rig-file", "instruments", "udp", "modbus")]
    shown = [
        re.search(r"```toml\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)[1] for page in pages
    ]

    assert examples
    assert all(load_rig(path).actuators for path in examples)
    assert all(load(tmp_path, text).actuators for text in shown)


@settings(derandomize=True, database=None)
@given(st.floats(width=32, allow_nan=False, allow_infinity=False))
def test_a_number_goes_out_exactly_and_with_no_exponent(value):
    text = format_number(value)

    assert re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", text)
    assert np.float32(text) == np.float32(value)
