"""Show every plant on a broker in a browser, whichever service follows it.

The pages, /metrics and /healthz are those of `serve`. They are built from the published topics
alone, so the history starts when this command does. It publishes nothing.
"""

import argparse
from pathlib import Path

from lpvstream_services import config
from lpvstream_services.interrupts import run_loop


def configure(parser: argparse.ArgumentParser) -> None:
    source = parser.add_mutually_exclusive_group()
    source.add_argument(
        "config", metavar="CONFIG", nargs="?", help="a configuration, of which [broker] and [http] are used"
    )
    source.add_argument(
        "--broker", metavar="URL", help="a broker with no login (default: mqtt://127.0.0.1:1883)"
    )
    parser.add_argument("--listen", metavar="HOST:PORT", help="the pages' address (default: 127.0.0.1:8050)")


def run(arguments: argparse.Namespace) -> None:
    from lpvstream_services.dashboard.subscriber import serve_dashboard

    if arguments.config:
        settings = config.load(arguments.config, need_plants=False)
    else:
        tables = {"broker": {"url": arguments.broker}} if arguments.broker else {}
        settings = config.parse(tables, Path(), need_plants=False)
    listen = config.checked_listen("--listen", arguments.listen or settings.http_listen)
    run_loop(serve_dashboard(settings.broker, listen, settings.http_hosts))
