"""Connect to an MQTT broker, with a password and TLS, and explain each way in which that can fail."""

import os
import socket
import ssl

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode, MQTTProtocolVersion
from paho.mqtt.reasoncodes import ReasonCode

from shred_bridge.links.base import LinkDown, LinkRefused
from shred_bridge.links.mqtt.settings import BrokerSettings
from shred_bridge.links.socket_options import discard_unsent_on_close, set_low_latency
from shred_common.errors import InputError
from shred_common.text_files import open_text

OFFLINE = "offline"
# Unsubscribing from this serves as a ping: the answer shows that the broker is reading.
PROBE_TOPIC = "shred-edge/probe"
MOSQUITTO_2 = (
    "Mosquitto 2 refuses remote and anonymous clients until its configuration has a `listener`, "
    "and a `password_file` or `allow_anonymous true`."
)
# By OpenSSL's X509_V_ERR code.
CERTIFICATE_FIXES = {
    **dict.fromkeys([2, 7, 18, 19, 20, 21], "Set ca_file to the authority that signed it."),
    **dict.fromkeys([9, 10], "Check this machine's clock. If that is right, issue the certificate anew."),
    62: "It names another host. Write the broker's name as its certificate has it.",
    64: "It names another host. Write the broker's name as its certificate has it: "
    "an IP address counts only in subjectAltName, and not as the common name.",
}


class Broker:
    """Makes connections to one broker, and words their errors.

    The password and certificates are read at once, so that a missing file raises `InputError` at start-up.
    """

    def __init__(self, settings: BrokerSettings) -> None:
        self.url = settings.url
        self._settings = settings
        self._password = _read_password(settings)
        self._tls = _tls_context(settings) if settings.tls else None
        # Unique, or two clients would evict each other. Kept across reconnections, so that the broker
        # ends a half-open session at once, and its last will cannot overwrite our status later.
        self.chosen_id = settings.client_id or ""
        self._client_id = self.chosen_id or f"shred{os.urandom(9).hex()}"

    def connect(
        self,
        keepalive_s: int,
        will_topic: str = "",
        will_payload: str = OFFLINE,
        *,
        protocol: MQTTProtocolVersion = MQTTProtocolVersion.MQTTv311,
        client_id: str | None = None,
    ) -> Client:
        """Open a connection, and return its client without waiting for the broker's CONNACK.

        The client is new each time, so that nothing queued outlives its connection. If the connection is
        lost, the broker retains `will_payload` on `will_topic`. `client_id` replaces our own.

        Raises:
            LinkDown: The broker cannot be reached, or its certificate cannot be trusted.
        """
        settings = self._settings
        client_id = self._client_id if client_id is None else client_id
        client = Client(CallbackAPIVersion.VERSION2, client_id, protocol=protocol, reconnect_on_failure=False)
        client.connect_timeout = keepalive_s
        if settings.username:
            client.username_pw_set(settings.username, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        if will_topic:
            client.will_set(will_topic, will_payload, qos=1, retain=True)
        try:
            client.connect(settings.host, settings.port, keepalive_s)
        except OSError as error:
            raise self._unreachable(error) from error
        if not isinstance(connection := client.socket(), socket.socket):
            raise self.hung_up()
        set_low_latency(connection, give_up_s=keepalive_s / 2)
        discard_unsent_on_close(connection, True)
        return client

    def refusal(self, reason: ReasonCode) -> LinkDown:
        """Return the error for a CONNACK that refuses the connection."""
        if reason == "Client identifier not valid":
            return LinkRefused(f"{self.url} refuses our client id. Set client_id to one that it accepts.")
        if reason not in ("Not authorized", "Bad user name or password"):
            return LinkDown(f"{self.url} refused the connection ({reason}). See the broker's log.")
        if self._settings.username:
            return LinkRefused(
                f'{self.url} says that user "{self._settings.username}" is not authorised. '
                "Check the username, the password and any client_id that it expects, "
                "and that this user may publish the status topic."
            )
        return LinkRefused(
            f"{self.url} does not authorise anonymous clients. Set username and password_file. {MOSQUITTO_2}"
        )

    def forbidden(self, topic: str) -> LinkDown:
        """Return the error for a SUBACK that refuses a topic."""
        return LinkRefused(f"{self.url} will not let us read {topic}. Fix its ACL.")

    def hung_up(self, code: MQTTErrorCode | None = None) -> LinkDown:
        """Return the error for a connection that ended in the handshake. `code` is from paho's loop."""
        if code == MQTTErrorCode.MQTT_ERR_PROTOCOL:  # also for a CONNACK that refuses our version
            fix = "Check that this port speaks MQTT 3.1.1" + ("." if self._tls else ", or write mqtts://.")
        elif not self._tls:
            fix = "If it expects TLS, write mqtts://."
        elif self._settings.cert_file:
            fix = "Check that it trusts the client certificate in cert_file."
        else:
            fix = "If it expects a client certificate, set cert_file and key_file."
        return LinkDown(f"{self.url} did not complete the MQTT handshake. {fix}")

    def _unreachable(self, error: OSError) -> LinkDown:
        if isinstance(error, ssl.SSLCertVerificationError):
            fix = CERTIFICATE_FIXES.get(error.verify_code, "Issue the certificate anew, without that fault.")
            reason = error.verify_message.rstrip(".")
            return LinkRefused(f"the certificate of {self.url} cannot be trusted ({reason}). {fix}")
        if self._tls and isinstance(error, ssl.SSLError | ConnectionResetError):
            return LinkDown(
                f"TLS with {self.url} failed ({error.strerror}). Check that this port speaks TLS, "
                "and whether it expects a client certificate."
            )
        hint = f" {MOSQUITTO_2}" if isinstance(error, ConnectionRefusedError) else ""
        return LinkDown(
            f"no broker answers at {self.url} ({error.strerror or error}). "
            f"Start it, or fix the address.{hint}"
        )


def _read_password(settings: BrokerSettings) -> str | None:
    if settings.password_file:
        try:
            with open_text(settings.password_file) as file:
                password = file.readline(4096).rstrip("\r\n")
        except InputError:
            password = ""
        # Neither message repeats the setting, in case the password itself was typed there.
        if not password:
            raise InputError(
                "password_file is missing, unreadable or empty. Put the password on its first line."
            )
        return password
    if settings.password_env:
        if not os.environ.get(settings.password_env):
            raise InputError("the environment variable that password_env names is not set. Export it.")
        return os.environ[settings.password_env]
    return None


def _tls_context(settings: BrokerSettings) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=settings.ca_file)
    except OSError as error:
        raise InputError(
            f"cannot use ca_file {settings.ca_file} ({error.strerror}). Give a PEM file."
        ) from error
    # From 3.13, Python refuses an authority with no key usage, as Mosquitto's manual makes them. The chain,
    # the dates and the host's name are checked all the same.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if settings.cert_file:
        try:
            context.load_cert_chain(settings.cert_file, settings.key_file, password="")  # never prompt
        except OSError as error:
            raise InputError(
                f"cannot use cert_file {settings.cert_file} and its key ({error.strerror}). "
                "Give a PEM certificate and the key that matches it, without a passphrase."
            ) from error
    return context
