"""Watch three simulated plants being learned, and one of them develop a fault.

Starts a broker, the service and the plants on this machine's loopback, on ports that are free, and
prints the dashboard's address. The story takes about a minute, and the plants then run on until
Ctrl-C. Nothing is kept.
"""

import argparse

from lpvstream_services.commands import _flags
from lpvstream_services.interrupts import run_loop


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--duration",
        metavar="SECONDS",
        type=_flags.positive_number,
        help="stop when the plants have run for this long",
    )


def run(arguments: argparse.Namespace) -> None:
    from lpvstream_services.demo.stage import run_demo

    run_loop(run_demo(arguments.duration))
