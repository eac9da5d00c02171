"""Capture the datagrams that reach an address, and work out whether they are text or packed numbers."""

import math
import select
import struct
from collections import Counter
from collections.abc import Sequence

from shred_bridge.codecs.text import line_syntax
from shred_bridge.links.addresses import HostPort
from shred_bridge.links.base import LinkDown
from shred_bridge.links.udp.datagrams import messages_in
from shred_bridge.links.udp.link import READ_BYTES, listen_on
from shred_bridge.sniff.detect import Survey
from shred_bridge.sniff.draft_rig import LinkTable, columns_of
from shred_common import clock
from shred_common.errors import InputError

FLOAT_PACKS = ("<d", ">d", "<f", ">f")
SMALLEST, LARGEST = 1e-12, 1e12  # bytes read as the wrong type soon give a magnitude outside these
MAX_DATAGRAMS = 10_000
SHOWN_VALUES = 4


def listen_to_udp(address: HostPort, pack: str | None, duration_s: float) -> tuple[Survey, LinkTable]:
    """Survey the host that sends the most, and return that with the link's table. Nothing is sent.

    Raises:
        InputError: The address cannot be used, or `pack` does not fit, or is needed and was not given.
    """
    survey, table = Survey(), LinkTable(udp=str(address))
    if not (by_host := _capture(address, duration_s)):
        return survey, table
    table["peer"] = str(HostPort(host := max(by_host, key=lambda host: len(by_host[host])), 0))
    datagrams = by_host[host]
    survey.size = sum(len(datagram) for _, datagram in datagrams)
    if pack is None and 2 * sum(_is_text(datagram) for _, datagram in datagrams) > len(datagrams):
        for time_s, datagram in datagrams:
            for message in messages_in(datagram):
                survey.add_text(None, message, time_s)
        return survey, table | columns_of(survey)

    ((size, _),) = Counter(len(datagram) for _, datagram in datagrams).most_common(1)
    datagrams = [(time_s, datagram) for time_s, datagram in datagrams if len(datagram) == size]
    table["pack"] = pack = pack or _only_plausible_pack([datagram for _, datagram in datagrams])
    if size % struct.calcsize(pack):
        raise InputError(f"{address}: a datagram of {size} bytes is no whole number of {pack}. Check --pack.")
    for time_s, datagram in datagrams:
        survey.add_numbers(_unpack(pack, datagram), time_s)
    return survey, table | columns_of(survey)


def _capture(address: HostPort, duration_s: float) -> dict[str, list[tuple[float, bytes]]]:
    """Return the time and the bytes of each datagram, by the host that sent it."""
    try:
        listener = listen_on(address)
    except LinkDown as fault:
        raise InputError(str(fault)) from fault
    by_host: dict[str, list[tuple[float, bytes]]] = {}
    end_s = clock.monotonic() + duration_s
    with listener:
        for _ in range(MAX_DATAGRAMS):
            if (left_s := end_s - clock.monotonic()) <= 0 or not select.select([listener], [], [], left_s)[0]:
                break
            datagram, (host, *_) = listener.recvfrom(READ_BYTES)
            by_host.setdefault(host, []).append((clock.monotonic(), datagram))
    return by_host


def _is_text(datagram: bytes) -> bool:
    text = "".join(line_syntax.decode(line_syntax.without_terminator(datagram)).split())
    return text.isprintable() and any(map(str.isdigit, text))


def _unpack(pack: str, datagram: bytes) -> list[float]:
    return [float(value) for (value,) in struct.iter_unpack(pack, datagram)]


def _only_plausible_pack(datagrams: Sequence[bytes]) -> str:
    """Return the one type of float in which every value is of an ordinary size, or raise `InputError`."""
    fitting = [pack for pack in FLOAT_PACKS if len(datagrams[0]) % struct.calcsize(pack) == 0]
    plausible = [
        pack
        for pack in fitting
        if all(
            value == 0 or math.isnan(value) or SMALLEST < abs(value) < LARGEST
            for datagram in datagrams
            for value in _unpack(pack, datagram)
        )
    ]
    if len(plausible) == 1:
        return plausible[0]
    readings = [
        f"\n  --pack '{pack}'  " + " ".join(f"{v:g}" for v in _unpack(pack, datagrams[-1])[:SHOWN_VALUES])
        for pack in plausible or [*fitting, *(["<h", ">h"] if len(datagrams[0]) % 2 == 0 else ["<B"])]
    ]
    raise InputError(
        f"The datagrams have {len(datagrams[0])} bytes, which do not show their type. Give --pack. "
        f"The last one starts with:{''.join(readings)}"
    )
