"""Publishing a record no faster than the service takes it.

A broker queues a limited number of messages for a slow client, and drops the rest without telling
the publisher. So the sender watches the plant's status, and stays a bounded distance ahead of it.
"""

import asyncio
import contextlib
import json
from collections.abc import Callable

import aiomqtt
import msgpack
import numpy as np

from lpvstream_services import mqtt
from lpvstream_services.payloads.values import TICKS_PER_SECOND
from lpvstream_services.plant.spec import PlantSpec

_BLOCK_ROWS = 500
_BLOCK_BYTES = 100_000  # AWS IoT Core takes 128 kB
_MOST_AHEAD = 500 * _BLOCK_ROWS  # samples: half of the 1,000 messages that Mosquitto queues by default
_PATIENCE = 3.0  # seconds without news, after which no service is taken to be listening
_PACED_INTERVAL = 0.1  # seconds of a paced replay in one message
_COUNTS = ("accepted", "duplicates", "rejected")


class _StatusCounts:
    """By how much the counts in the plant's status have risen since the replay began."""

    def __init__(self) -> None:
        self.gained = dict.fromkeys(_COUNTS, 0)
        self._before: dict[str, int] | None = None
        self._news = asyncio.Event()
        self._silent = False

    async def follow(self, client: aiomqtt.Client) -> None:
        with contextlib.suppress(aiomqtt.MqttError):  # the sender reports a lost connection
            async for message in client.messages:
                with contextlib.suppress(ValueError, TypeError, KeyError):  # not a status
                    status = json.loads(message.payload)
                    self._update({key: int(status[key]) for key in _COUNTS})

    async def wait_for(self, samples: int) -> None:
        """Until the service has counted this many, or has stopped counting."""
        while not self._silent and self.gained["accepted"] + self.gained["duplicates"] < samples:
            self._news.clear()
            try:
                async with asyncio.timeout(_PATIENCE):
                    await self._news.wait()
            except TimeoutError:
                self._silent = True

    def _update(self, totals: dict[str, int]) -> None:
        self._before = self._before or totals
        gained = {key: totals[key] - self._before[key] for key in _COUNTS}
        if gained != self.gained:
            self.gained, self._silent = gained, False
            self._news.set()


async def publish_record(
    broker: mqtt.BrokerSettings,
    spec: PlantSpec,
    times: np.ndarray,
    table: np.ndarray,
    speed: float | None,
    advance: Callable[[float], None],
) -> dict[str, int]:
    """Send the rows in blocks at QoS 1, and return what the service counted meanwhile.

    With `speed`, each row takes a sample time divided by it, and gaps in time are not waited out.
    """
    row_seconds = spec.sample_time / speed if speed else 0.0
    most_rows = min(_BLOCK_ROWS, 1 + _BLOCK_BYTES // (9 * (1 + table.shape[1])))  # 9 bytes a number
    block = int(np.clip(_PACED_INTERVAL / row_seconds, 1, most_rows)) if row_seconds else most_rows
    unit = next((source.time_unit for source in spec.ingest.sources if source.topic is None), None)
    stamps = times * TICKS_PER_SECOND[unit or "s"]  # in the unit that the plant is configured to send
    columns = {"time": stamps, **dict(zip(spec.channels, table.T, strict=True))}
    complete = np.cumsum(np.isfinite(table).all(axis=1))
    counts, clock = _StatusCounts(), asyncio.get_running_loop().time
    async with mqtt.connect(broker) as client:
        following = asyncio.create_task(counts.follow(client))
        try:
            await client.subscribe(spec.topic("status"))
            started = clock()
            for start in range(0, len(times), block):
                stop = min(start + block, len(times))
                await asyncio.sleep(started + (stop - 1) * row_seconds - clock())
                await counts.wait_for(complete[start] - _MOST_AHEAD * most_rows // _BLOCK_ROWS)
                payload = msgpack.packb(
                    {name: values[start:stop].tolist() for name, values in columns.items()}
                )
                await client.publish(spec.topic("samples"), payload, qos=client.maximum_qos)
                advance(stop - start)
            await counts.wait_for(complete[-1])
        finally:
            following.cancel()
    return counts.gained
