"""Publish a recorded file to the broker, as the plant would.

Start `lpvstream serve CONFIG` first. The samples keep their timestamps, so a service that has seen
them already counts them as duplicates. With no time column, or with --time none, they start now.

examples:
  lpvstream replay config.toml cell.csv
  lpvstream replay config.toml cell.csv --speed 60
"""

import argparse
import time

from lpvstream_services import config, console
from lpvstream_services.commands import _flags, _plant_record
from lpvstream_services.commands._replayer import publish_record
from lpvstream_services.interrupts import run_loop


def configure(parser: argparse.ArgumentParser) -> None:
    _plant_record.add_arguments(parser)
    parser.add_argument(
        "--speed",
        type=_flags.positive_number,
        metavar="FACTOR",
        help="1 is real time, 60 a minute per second (default: as fast as the service takes the samples)",
    )


def run(arguments: argparse.Namespace) -> None:

    settings = config.load(arguments.config)
    spec = settings.plants[_flags.chosen("--plant", arguments.plant, settings.plants, "plant")]
    times, table = _plant_record.read(spec, arguments, start=time.time())
    with console.progress_bar(f"Replaying to {spec.name}", len(times)) as advance:
        gained = run_loop(publish_record(settings.broker, spec, times, table, arguments.speed, advance))
    where = f"{spec.topic('samples')} on {settings.broker.url}"
    print(f"Published {console.count(len(times), 'sample')} to {where}.")
    if not any(gained.values()):
        console.warn(f"no service has reported on them. Is `lpvstream serve {arguments.config}` running?")
    else:
        print(
            f"The service has accepted {gained['accepted']:,} so far, with "
            f"{console.count(gained['duplicates'], 'duplicate')} and "
            f"{console.count(gained['rejected'], 'rejected message')}."
        )
