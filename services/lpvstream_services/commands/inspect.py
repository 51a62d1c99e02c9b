"""Listen to a broker for a moment, show its channels and rates, and print a starting configuration.

The channels go to standard error and the configuration to standard output. Nothing is published,
unless --rebirth asks Sparkplug B nodes for the names behind their aliases.
For a broker that needs a password or certificates, give a configuration file with a [broker] table.

examples:
  lpvstream inspect > config.toml
  lpvstream inspect mqtt://127.0.0.1:1883 --topic 'site/r1/#' --seconds 60
  lpvstream inspect broker.toml
"""

import argparse
import asyncio
import contextlib
import time

from lpvstream import LpvstreamError
from lpvstream_services import config, console
from lpvstream_services.commands import _flags
from lpvstream_services.commands._starting_config import is_own_topic, starting_configuration
from lpvstream_services.interrupts import run_loop
from lpvstream_services.mqtt import BrokerSettings, connect
from lpvstream_services.payloads.broker_scan import BrokerScan, HeardSeries
from lpvstream_services.payloads.sparkplug import subscriptions
from lpvstream_services.plant.ingest.spec import is_topic_filter, unshared

_MOST_SHOWN = 100
_MOST_WARNINGS = 10


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "broker",
        nargs="?",
        default="mqtt://127.0.0.1:1883",
        metavar="BROKER",
        help="a URL, or a configuration file (default: %(default)s)",
    )
    parser.add_argument(
        "-t", "--topic", action="append", metavar="FILTER", help="what to listen to; may repeat (default: #)"
    )
    parser.add_argument(
        "--seconds",
        type=_flags.positive_number,
        default=10.0,
        help="how long to listen; Ctrl-C ends it early (default: %(default)g)",
    )
    parser.add_argument(
        "--rebirth", action="store_true", help="ask Sparkplug B nodes that send only aliases for their births"
    )


def run(arguments: argparse.Namespace) -> None:

    topics = [unshared(topic) for topic in arguments.topic or ["#"]]
    for topic in topics:
        if not is_topic_filter(topic):
            raise LpvstreamError(f"--topic {topic!r} is no MQTT filter: + and a final # are whole levels.")
    if "://" in arguments.broker:
        broker = BrokerSettings.from_url(arguments.broker)
    else:
        broker = config.load(arguments.broker, need_plants=False).broker
    scan = BrokerScan()
    with contextlib.suppress(KeyboardInterrupt):
        run_loop(_listen(broker, topics, arguments.seconds, scan, arguments.rebirth))
    for topic, cause in list(scan.unreadable.items())[:_MOST_WARNINGS]:
        console.warn(f"cannot read {topic!r}: {cause}")
    remedy = (
        "Its node did not answer in time." if arguments.rebirth else "Add --rebirth to ask its node for one."
    )
    for topic in sorted(scan.unnamed)[:_MOST_WARNINGS]:
        console.warn(f"{topic!r} carries Sparkplug aliases, which only a birth names. {remedy}")
    series = sorted(scan.series.values(), key=lambda one: one.topic)
    if not series:
        raise LpvstreamError(
            f"heard {console.count(scan.messages, 'message')} and no numbers on {', '.join(topics)}. "
            "Listen longer with --seconds, and check --topic and the broker's access rules."
        )
    headings = ["Topic and field", "Values", "Bad", "Every", "Time from", "Last"]
    console.stderr.print(console.table(headings, map(_row, series[:_MOST_SHOWN])))
    if len(series) > _MOST_SHOWN:
        more = "over " * scan.overflowed + console.count(len(series) - _MOST_SHOWN, "more channel")
        console.warn(f"{more} are not shown. Narrow the choice with --topic.")
    print(starting_configuration(broker, series), end="")


async def _listen(
    broker: BrokerSettings, topics: list[str], seconds: float, scan: BrokerScan, rebirth: bool
) -> None:

    async with connect(broker, max_queued_incoming_messages=100_000) as client:
        for topic in dict.fromkeys(needed for asked in topics for needed in subscriptions(asked)):
            (code,) = await client.subscribe(topic)
            if getattr(code, "is_failure", False):
                raise LpvstreamError(f"the broker refuses a subscription to {topic!r}. Choose with --topic.")
        console.note(f"Listening to {', '.join(topics)} on {broker.url} for {seconds:g} s.")
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                async for message in client.messages:
                    if isinstance(message.payload, bytes) and not is_own_topic(message.topic.value):
                        scan.receive(message.topic.value, message.payload, time.time(), message.retain)
                    for request in scan.rebirth_requests(time.time()) if rebirth else []:
                        await client.publish(*request)


def _row(series: HeardSeries) -> list[str]:
    if series.period is not None:
        rate = f"{series.period:g} s"
    else:
        rate = "irregular" if len(series.times) > 2 else "too few"
    clock = "coarse stamps" if series.too_coarse else "stamps" if series.stamped else "arrival"
    tags = ",".join(f"{key}={tag}" for key, tag in series.tags)
    label = "  ".join(filter(None, [series.topic, series.name, tags]))
    return [label, f"{series.count:,}", f"{series.bad:,}", rate, clock, f"{series.last:.6g}"]
