"""Publish a recorded file to the broker, as the plant would.

Start `lpvstream serve CONFIG` first. The samples keep their timestamps, so a service that has seen
them already counts them as duplicates. With no time column, or with --time none, they start now.

examples:
  lpvstream replay config.toml cell.csv
  lpvstream replay config.toml cell.csv --speed 60
"""

import argparse
import time

from lpvstream_services.commands import _records


def configure(parser: argparse.ArgumentParser) -> None:
    _records.add_plant_arguments(parser)
    parser.add_argument(
        "--speed",
        type=_records.positive_number,
        metavar="FACTOR",
        help="1 is real time, 60 a minute per second (default: as fast as the service takes the samples)",
    )


def run(arguments: argparse.Namespace) -> None:
    import numpy as np

    from lpvstream_services import console
    from lpvstream_services.commands._replayer import publish_record
    from lpvstream_services.interrupts import run_loop

    config, spec, record = _records.read_for_plant(arguments)
    times = record.times
    if times is None:
        times = spec.sample_time * (time.time() // spec.sample_time + np.arange(len(record.table)))
    with console.progress_bar(f"Replaying to {spec.name}", len(times)) as advance:
        gained = run_loop(publish_record(config.broker, spec, times, record.table, arguments.speed, advance))
    console.stdout.print(
        f"Published {console.count(len(times), 'sample')} to {spec.topic('samples')} on {config.broker.url}.",
        soft_wrap=True,
    )
    if not any(gained.values()):
        console.warn(f"no service has reported on them. Is `lpvstream serve {arguments.config}` running?")
    else:
        console.stdout.print(
            f"The service has accepted {gained['accepted']:,} so far, with "
            f"{console.count(gained['duplicates'], 'duplicate')} and "
            f"{console.count(gained['rejected'], 'rejected message')}.",
            soft_wrap=True,
        )
