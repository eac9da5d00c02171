"""Put a Modbus link together: its protocol, its connection and its timeout."""

import contextlib
import socket
from functools import partial

from shred_bridge.links.addresses import HostPort
from shred_bridge.links.base import LinkContext, LinkDown
from shred_bridge.links.modbus.protocol import GAP_BYTES, ModbusProtocol
from shred_bridge.links.modbus.settings import ModbusSettings
from shred_bridge.links.polling.link import PolledLink
from shred_bridge.links.serial.port import Port, SocketPort, open_booting
from shred_bridge.links.serial.speed import check_duration
from shred_bridge.links.socket_options import discard_unsent_on_close

CONNECT_TIMEOUT_S = 1.0
MIN_TIMEOUT_S, MAX_TIMEOUT_S = 0.2, 1.0  # by default, the period within these bounds
READ_OVERHEAD, WRITE_OVERHEAD = 13, 17  # bytes in an RTU request and its reply, besides the registers


def build_link(settings: ModbusSettings, context: LinkContext) -> PolledLink:
    """Return the link, or raise `InputError` if it cannot carry its channels."""
    protocol, device = ModbusProtocol(settings, context), settings.device
    timeout_s = min(max(context.period_s, MIN_TIMEOUT_S), MAX_TIMEOUT_S)
    if isinstance(device, HostPort):
        address, connect = f"the Modbus server at {device}", partial(_connect, device)
    else:
        address, connect = device.port, partial(open_booting, device)
        sizes = [READ_OVERHEAD + 2 * query.block.count for query in protocol.queries]
        sizes += [WRITE_OVERHEAD + 2 * block.count for block in protocol.writes]
        size = sum(sizes) + 2 * GAP_BYTES * len(sizes)
        check_duration(device, context, "a step's requests take", size, ", or use neighbouring registers")
        timeout_s += device.seconds_for(max(sizes, default=0))
    return PolledLink(settings.name, address, connect, protocol, context, settings.timeout_s or timeout_s)


def _connect(server: HostPort) -> tuple[Port, float]:
    try:
        with contextlib.ExitStack() as cleanup:
            connection = cleanup.enter_context(socket.create_connection(server, CONNECT_TIMEOUT_S))
            discard_unsent_on_close(connection, True)  # or an old command could follow the safe value
            return SocketPort(connection, cleanup), 0.0
    except OSError as error:
        raise LinkDown(
            f"no Modbus server answers at {server} ({error.strerror or error}). "
            "Check the address, and that the device has Modbus TCP turned on."
        ) from error
