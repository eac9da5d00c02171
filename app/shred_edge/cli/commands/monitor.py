"""`shred-edge monitor`: serve a read-only page that shows a live rig or a record."""

import contextlib
import logging
import signal
import sys
import threading
import time
import webbrowser
from argparse import ArgumentParser, Namespace
from pathlib import Path

from shred_common.errors import InputError
from shred_edge.cli.options.broker import add_login, broker_settings, is_broker
from shred_edge.cli.options.common import add_json, at_least, show
from shred_edge.monitor.live_source import LiveSource
from shred_edge.monitor.server import DEFAULT_PORT, Server

log = logging.getLogger(__name__)


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "source",
        metavar="BROKER_URL|RECORD",
        help="what to watch: a broker such as mqtt://HOST, or a file from `run --record`",
    )
    parser.add_argument(
        "--host",
        default="127.0.0.1",
        metavar="ADDRESS",
        help="the address to serve the page on (default: %(default)s, for this machine only)",
    )
    parser.add_argument(
        "--port",
        type=at_least(0),
        metavar="N",
        help=f"the port to serve the page on (default: {DEFAULT_PORT}, or any other if that is taken)",
    )
    parser.add_argument("--open", action="store_true", help="open the page in a browser")
    add_json(parser)
    record = parser.add_argument_group("for a record")
    record.add_argument(
        "--bundle", type=Path, help="the bundle that made the record, to show its estimates too"
    )
    broker = parser.add_argument_group("for a broker")
    broker.add_argument("--topic", help="one rig's telemetry topic (default: any that ends in /telemetry)")
    add_login(broker)


def main(args: Namespace) -> None:
    live = None
    if is_broker(args.source):
        if args.bundle:
            raise InputError(
                "--bundle is for a record. A live rig sends all that the page needs: leave it out."
            )
        live = LiveSource(broker_settings(args.source, args), args.topic)
        runs = live.runs
    elif "://" in args.source:
        raise InputError("That is neither a record nor a broker. A broker is written mqtt://HOST:PORT.")
    else:
        from shred_edge.monitor.record_source import load_record
        from shred_runtime.bundle.archive import Bundle

        runs = load_record(Path(args.source), Bundle.load(args.bundle) if args.bundle else None)

    with Server(runs, args.host, args.port) as server, contextlib.suppress(KeyboardInterrupt):
        for number in signal.SIGINT, signal.SIGTERM:  # a shell starts a background job with SIGINT ignored
            signal.signal(number, signal.default_int_handler)
        threading.Thread(target=server.serve_forever, name="server", daemon=True).start()
        show(args, {"url": server.url}, server.url)
        sys.stdout.flush()
        if not server.private:
            log.warning("The page has no password: anyone who can reach %s can read it.", server.url)
        log.info("Showing %s. Ctrl-C ends it.", runs.source)
        if args.open:
            threading.Thread(target=webbrowser.open, args=[server.url], daemon=True).start()
        if live:
            live.follow()
        while True:
            time.sleep(3600)
