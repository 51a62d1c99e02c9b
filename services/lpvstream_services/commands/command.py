"""Send a command to a plant of the running service, and say what came of it.

  pin            hold the current model, or with --version a stored one or the candidate
  unpin          let tracking publish again
  acknowledge    mark the alarm as seen. It stands
  rebaseline     end the alarm, and learn a new drift reference

examples:
  lpvstream command plant.toml pin --version 12
  lpvstream command fleet.toml acknowledge --plant pump

It logs in as [broker] says. The exit status is 0 once the command is done and on disk.
"""

import argparse
import asyncio
import contextlib
import json
import secrets
from typing import Any

import aiomqtt

from lpvstream import LpvstreamError
from lpvstream_services import config, mqtt
from lpvstream_services.commands import _flags
from lpvstream_services.interrupts import run_loop
from lpvstream_services.plant.messages import COMMANDS, RESULT, parse_command
from lpvstream_services.plant.spec import TOPIC_ROOT, PlantSpec

_RETAINED_SECONDS, _RESULT_SECONDS = 5.0, 60.0


def configure(parser: argparse.ArgumentParser) -> None:
    _flags.add_config(parser)
    parser.add_argument("name", metavar="NAME", choices=COMMANDS, help=", ".join(COMMANDS))
    parser.add_argument("--plant", metavar="PLANT", help="needed where CONFIG has several")
    parser.add_argument("--version", metavar="N", type=int, help="the model to pin, as `history` lists it")


def run(arguments: argparse.Namespace) -> None:

    if arguments.version is not None and arguments.name != "pin":
        raise LpvstreamError(f"--version belongs to `pin`, not to `{arguments.name}`.")
    settings = config.load(arguments.config)
    command = {"command": arguments.name, "version": arguments.version, "id": secrets.token_hex(8)}
    parse_command(json.dumps(command).encode(), retained=False)  # the service answers none that is malformed
    spec = settings.plants[_flags.chosen("--plant", arguments.plant, settings.plants, "plant")]
    result = run_loop(_send(settings.broker, spec, command))
    if not result["done"]:
        raise LpvstreamError(result["result"])
    print(result["result"])


async def _send(broker: mqtt.BrokerSettings, spec: PlantSpec, command: dict[str, Any]) -> dict[str, Any]:

    async with mqtt.connect(broker) as client:
        # The broker would keep a command for an absent service, which would run it when nobody expects it.
        await client.subscribe(spec.topic("status"))
        status = await _next(client, spec.topic("status"), _RETAINED_SECONDS)
        presence = None
        if status:
            await client.subscribe(topic := f"{TOPIC_ROOT}/_service/{status.get('service')}")
            presence = await _next(client, topic, _RETAINED_SECONDS)
        if not presence or spec.name not in presence.get("plants", ()):
            raise LpvstreamError(
                f"no service follows {spec.name} on {broker.url}, so nothing was sent. "
                "Is `lpvstream serve` running, and may this login read its status?"
            )
        await client.subscribe(spec.topic(RESULT), qos=client.maximum_qos)
        await client.publish(spec.topic("command"), json.dumps(command), qos=client.maximum_qos)
        if result := await _next(client, spec.topic(RESULT), _RESULT_SECONDS, command["id"]):
            return result
    raise LpvstreamError(
        f"the service has not answered within {_RESULT_SECONDS:.0f} s. May this login write to "
        f"{spec.topic('command')}? If so the command may still run, and `lpvstream history` will list it."
    )


async def _next(
    client: aiomqtt.Client, topic: str, seconds: float, label: str | None = None
) -> dict[str, Any] | None:
    """The next JSON object on `topic` that has this `id`, if one comes in time."""

    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            async for message in client.messages:
                with contextlib.suppress(ValueError, AttributeError):
                    found = json.loads(message.payload)
                    if message.topic.value == topic and found.get("id") == label:
                        return found
    return None
