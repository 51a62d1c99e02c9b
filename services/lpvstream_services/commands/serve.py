"""Follow plants over MQTT, and publish their models, status and drift.

Runs until Ctrl-C or SIGTERM. Every sample is stored before it is acknowledged, so a restart goes on
where the service stopped. `lpvstream reload` or SIGHUP reads the plants from CONFIG again. With no
[broker] in CONFIG, an embedded one listens on 127.0.0.1:1883.
"""

import argparse
import asyncio
import dataclasses
import gc

from lpvstream_services.commands import _flags
from lpvstream_services.interrupts import on_signals, run_loop, stop_on_signals


def configure(parser: argparse.ArgumentParser) -> None:
    _flags.add_config(parser)
    parser.add_argument(
        "--shard", metavar="I/N", help="follow only share I of the plants, out of N shares; I counts from 0"
    )
    parser.add_argument(
        "--listen", metavar="HOST:PORT", help="replaces http.listen, for several shards on one machine"
    )


def run(arguments: argparse.Namespace) -> None:
    hangup = asyncio.Event()
    on_signals(hangup.set, "SIGHUP")  # at once, so that one during the start does not end the process

    from lpvstream_services import config as configuration
    from lpvstream_services.service import Reload, Shard, serve

    def load() -> configuration.Config:
        config = configuration.load(arguments.config)
        if arguments.listen is None:
            return config
        listen = configuration.checked_listen("--listen", arguments.listen)
        return dataclasses.replace(config, http_listen=listen)

    config = load()
    shard = None if arguments.shard is None else Shard.parse(arguments.shard)

    async def until_signalled() -> None:
        await serve(config, stop_on_signals(), shard=shard, reload=Reload(hangup, load))

    # Messages pass through many short-lived lists, none in a cycle.
    gc.set_threshold(20_000, 3, 30)
    run_loop(until_signalled())
