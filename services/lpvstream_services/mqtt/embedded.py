"""The embedded broker: amqtt on the service's own event loop, and on loopback only.

amqtt's plugins hear of a message only after it is confirmed, so this module overrides private methods.
pyproject.toml pins the version that they were tested with.
"""

import asyncio
import contextlib
import logging
import sys
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Any

from amqtt.adapters import StreamReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker, RetainedApplicationMessage
from amqtt.session import Session

from lpvstream import LpvstreamError
from lpvstream_services.mqtt.inflow import Publication, Sender

_log = logging.getLogger(__name__)

_HOST = "127.0.0.1"
_LARGEST_PACKET = 64 * 2**20  # above the decoders' limit, so that it is they who refuse, and say why
_MOST_UNREAD = 64 * 2**20  # bytes that may wait for one subscriber
_MOST_CLIENTS = 400 if sys.platform == "win32" else 10_000  # `select` takes 512 sockets there
_MOST_WAITING = 1000  # messages not yet handed to their subscribers


class EmbeddedBroker(Broker):
    """Every message goes to `receive`, in its order of arrival. It is confirmed on `acknowledge`."""

    def __init__(self, port: int, receive: Callable[[Sender, Publication], None]) -> None:
        for package in ("amqtt", "transitions"):  # they report a client that merely leaves as an error
            logging.getLogger(package).setLevel(logging.CRITICAL)
        plugins = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
        super().__init__({"listeners": {"default": {"type": "external"}}, "plugins": plugins})
        self._port, self._receive = port, receive
        self._reading = asyncio.Event()
        self._reading.set()
        self._clients: dict[asyncio.StreamWriter, asyncio.Task[None]] = {}

    @contextlib.asynccontextmanager
    async def listening(self) -> AsyncIterator[None]:
        await self.start()
        try:
            server = await asyncio.start_server(self._accept, _HOST, self._port)
        except OSError as error:
            raise LpvstreamError(
                f"cannot start the embedded broker: {error.strerror}. To use a broker that runs there, add "
                f'[broker] with url = "mqtt://{_HOST}:{self._port}". '
                "For another port, also set embedded = true."
            ) from None
        try:
            yield
        finally:
            server.close()
            self._reading.set()
            for writer in self._clients:
                writer.transport.abort()
            await asyncio.gather(*self._clients.values())
            await self.shutdown()

    def send(self, topic: str, payload: bytes, qos: int, retain: bool) -> None:
        """Publish from within this process."""
        self._publish(self, Publication(topic, payload, 0), qos, retain)

    @property
    def unconfirmed(self) -> int:
        return self._broadcast_queue.qsize()

    @property
    def congested(self) -> bool:
        return self.unconfirmed >= _MOST_WAITING

    def acknowledge(self, mids: list[int]) -> None:
        """Nobody waits for what `send` has published."""

    def set_reading(self, reading: bool) -> None:
        """While this is off, messages wait with their publishers."""
        (self._reading.set if reading else self._reading.clear)()

    def _publish(self, sender: Sender, message: Publication, qos: int, retain: bool) -> None:
        """Without a pause, in which amqtt would drop the last messages of a client that has left."""
        topic, payload = message.topic, message.payload
        self._receive(sender, message)
        if retain and payload:
            self.retained_messages[topic] = RetainedApplicationMessage(None, topic, payload, qos)
        elif retain:
            self.retained_messages.pop(topic, None)
        if any(self.subscriptions.values()):
            self._broadcast_queue.put_nowait({"session": None, "topic": topic, "data": _Unprinted(payload)})

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        async def serve() -> None:
            with contextlib.closing(writer), contextlib.suppress(Exception):  # a fault ends only its client
                await self.external_connected(_Reader(reader, self._reading), _Writer(writer), "default")
            del self._clients[writer]

        if len(self._clients) < _MOST_CLIENTS:
            self._clients[writer] = asyncio.create_task(serve())
        else:
            writer.close()

    async def _initialize_client_session(self, reader: Any, *others: Any) -> Any:
        handler, session = await super()._initialize_client_session(reader, *others)
        reader.served.clear()
        publisher, confirm = _Publisher(self), handler.handle_publish

        def take(packet: Any) -> Awaitable[None]:
            if not (topic := packet.topic_name):
                raise ConnectionAbortedError("a publication needs a topic")
            stored = publisher.expect() if packet.packet_id else None
            message = Publication(topic, bytes(packet.data), packet.packet_id or 0, False, packet.dup_flag)
            self._publish(publisher, message, packet.qos, packet.retain_flag)
            return confirm_once(stored, packet)

        async def confirm_once(stored: asyncio.Future[None] | None, packet: Any) -> None:
            if stored:
                await stored
                with contextlib.suppress(Exception):  # its client has gone
                    await confirm(packet)

        handler.handle_publish = take
        return handler, session

    async def _client_message_loop(self, client_session: Session, handler: Any) -> None:
        """Read on only from here, or amqtt would miss the end of a client that leaves at once."""
        asyncio.get_running_loop().call_soon(handler.reader.served.set)
        await super()._client_message_loop(client_session, handler)

    async def _handle_message_delivery(self, *_: Any) -> bool:
        return True  # `take` has passed it on

    async def _broadcast_message(self, session: Any, topic: Any, data: Any, force_qos: Any = None) -> None:
        """Only wills come this way."""
        self.send(topic, bytes(data), force_qos or 0, retain=False)

    async def _broadcast_loop(self) -> None:
        """All that waits at once. amqtt takes three turns of the event loop for each, and so falls behind."""
        deliveries: Any = self._tasks_queue
        while True:
            try:
                await self._run_broadcast(deliveries)
            except Exception:  # or no subscriber would hear anything again
                _log.exception("The embedded broker could not deliver a message.")
            while deliveries:  # an unconfirmed one ends with an error, which is nobody's concern
                deliveries.pop().add_done_callback(lambda task: task.cancelled() or task.exception())

    async def _shutdown_broadcast_loop(self) -> None:
        if self._broadcast_task:
            self._broadcast_task.cancel()

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        """amqtt would give a new client the retained messages of everybody's subscriptions."""
        if any(subscriber is session for subscriber, _ in self.subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)


class _Publisher:
    """One connection's messages that wait for the journal, which takes them in order."""

    def __init__(self, broker: EmbeddedBroker) -> None:
        self._waiting: deque[asyncio.Future[None]] = deque()
        self.set_reading = broker.set_reading

    def expect(self) -> asyncio.Future[None]:
        self._waiting.append(asyncio.get_running_loop().create_future())
        return self._waiting[-1]

    def acknowledge(self, mids: list[int]) -> None:
        for _ in mids:
            if not (stored := self._waiting.popleft()).done():
                stored.set_result(None)


class _Reader(StreamReaderAdapter):
    def __init__(self, reader: asyncio.StreamReader, reading: asyncio.Event) -> None:
        super().__init__(reader)
        self._reading, self.served = reading, asyncio.Event()
        self.served.set()

    async def read(self, n: int = -1) -> bytes:
        if n > _LARGEST_PACKET:
            raise ConnectionAbortedError("the packet is too large")
        await self.served.wait()
        if n > 2:  # never within a header, whose reading amqtt may cancel
            await self._reading.wait()
        return await super().read(n)


class _Writer(StreamWriterAdapter):
    async def drain(self) -> None:
        """A subscriber that does not read is dropped, and never waited for."""
        if self._writer.transport.get_write_buffer_size() > _MOST_UNREAD:
            self._writer.transport.abort()

    def write(self, data: bytes) -> None:
        if not self._writer.transport.is_closing():
            super().write(data)


class _Unprinted(bytes):
    def __repr__(self) -> str:
        """amqtt formats each payload for its debug log, whether or not that is on."""
        return "..."
