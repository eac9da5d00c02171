"""The options with which a command logs in to an MQTT broker."""

from argparse import Namespace, _ArgumentGroup
from dataclasses import replace
from pathlib import Path

from shred_bridge.links.mqtt.settings import BrokerSettings, check_broker, parse_broker

FILE_OPTIONS = {
    "password_file": "a file with the password on its first line",
    "ca_file": "the certificate of the authority that signed the broker's certificate",
    "cert_file": "a client certificate",
    "key_file": "the private key of the client certificate",
}


def is_broker(source: str) -> bool:
    return source.lower().startswith(("mqtt:", "mqtts:"))


def add_login(group: _ArgumentGroup) -> None:
    group.add_argument("--username", metavar="NAME", help="the user name to log in to the broker with")
    group.add_argument(
        "--password-env", metavar="NAME", help="the environment variable that holds the password"
    )
    group.add_argument(
        "--client-id",
        metavar="ID",
        help="the MQTT client id, which no other client may have (default: random)",
    )
    for key, meaning in FILE_OPTIONS.items():
        group.add_argument(f"--{key.replace('_', '-')}", type=Path, metavar="FILE", help=meaning)


def broker_settings(url: str, args: Namespace) -> BrokerSettings:
    """Combine a URL with the options of `add_login`. Raises `InputError` if they cannot go together."""
    broker = parse_broker("lab", url)
    files = {key: getattr(args, key).absolute() for key in FILE_OPTIONS if getattr(args, key)}
    broker = replace(
        broker,
        username=args.username or broker.username,
        password_env=args.password_env,
        client_id=args.client_id,
        **files,
    )
    check_broker(broker)
    return broker
