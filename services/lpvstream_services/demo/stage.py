"""Setting up the broker and the service for the story, and clearing them away."""

import asyncio
import contextlib
import logging
import socket
import tempfile
from pathlib import Path

from lpvstream_services import config, console, mqtt
from lpvstream_services.demo.story import Story
from lpvstream_services.interrupts import stop_on_signals
from lpvstream_services.service import serve

_HOST = "127.0.0.1"
_PATIENCE = 600  # seconds, as the broker shares this thread with the service


async def run_demo(duration: float | None) -> None:
    """Until a signal, or until the plants have run for `duration` seconds."""
    logging.getLogger("lpvstream_services").setLevel(logging.ERROR)  # the story is the log
    interrupted = asyncio.create_task(stop_on_signals("SIGHUP").wait())  # a closed terminal tidies up too
    stop, story = asyncio.Event(), Story()
    with tempfile.TemporaryDirectory(prefix="lpvstream-demo-") as folder:
        broker = mqtt.BrokerSettings(_HOST, _free_port())
        listen = f"{_HOST}:{_free_port(preferred=int(config.DEFAULT_LISTEN.rpartition(':')[2]))}"
        tables = {
            "broker": {"url": broker.url, "embedded": True},
            "http": {"listen": listen},
            "plants": {name: machine.settings() for name, machine in story.machines.items()},
        }
        console.stdout.print(f"Dashboard  http://{listen}", style="bold")
        console.stdout.print(f"Broker     {broker.url}")
        performance = asyncio.create_task(_perform(story, broker, f"http://{listen}", duration))
        interrupted.add_done_callback(lambda _: performance.cancel())  # first, as it needs the broker
        performance.add_done_callback(lambda _: stop.set())
        try:
            await serve(config.parse(tables, Path(folder)), stop)
        finally:
            performance.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await performance
    story.summarise()


async def _perform(story: Story, broker: mqtt.BrokerSettings, address: str, duration: float | None) -> None:
    await _until_listening(broker)
    async with mqtt.connect(broker, timeout=_PATIENCE) as client:
        try:
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(story.listen(client))]
                await story.service_ready()
                tasks += [group.create_task(story.tell()), group.create_task(story.run_machines(client))]
                with console.stdout.status(f"Dashboard at {address}. Ctrl-C stops the demo."):
                    await asyncio.wait(tasks, timeout=duration)
                for task in tasks:
                    task.cancel()
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None  # a closed pipe or a lost broker gets its usual one line


async def _until_listening(broker: mqtt.BrokerSettings) -> None:
    while True:
        with contextlib.suppress(OSError):
            _, probe = await asyncio.open_connection(broker.host, broker.port)
            probe.close()
            return
        await asyncio.sleep(0.05)


def _free_port(preferred: int = 0) -> int:
    try:
        probe = socket.create_server((_HOST, preferred))
    except OSError:
        probe = socket.create_server((_HOST, 0))
    with probe:
        return int(probe.getsockname()[1])
