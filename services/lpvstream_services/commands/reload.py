"""Have the running service read its plants from CONFIG again, and say what changed.

The other plants go on, and no message is lost. A mistake in CONFIG changes nothing. Where there is
SIGHUP, that does the same.
"""

import argparse

from lpvstream import LpvstreamError
from lpvstream_services import config, reloading
from lpvstream_services.commands import _flags
from lpvstream_services.store.database import is_in_use


def configure(parser: argparse.ArgumentParser) -> None:
    _flags.add_config(parser)


def run(arguments: argparse.Namespace) -> None:

    state_dir = config.load(arguments.config).state_dir
    folders = [folder for folder in (state_dir, *sorted(state_dir.glob("shard-*"))) if is_in_use(folder)]
    if not folders:
        raise LpvstreamError(
            f"no service is using {state_dir}. Start one: lpvstream serve {arguments.config}"
        )
    for folder in folders:
        print(("" if folder == state_dir else f"{folder.name}: ") + reloading.ask(folder))
