"""Connecting to the broker. This is the one module that reaches inside aiomqtt and paho."""

import asyncio
import contextlib
import functools
import math
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import replace
from importlib import metadata
from typing import Any, TypeVar

import aiomqtt
import paho.mqtt.client as paho
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from lpvstream import LpvstreamError
from lpvstream_services.mqtt.errors import (
    CLOSED,
    REFUSALS,
    BrokerError,
    ConnectionLostError,
    TermsError,
    connection_failure,
)
from lpvstream_services.mqtt.inflow import Inflow, Publication
from lpvstream_services.mqtt.settings import BrokerSettings

_T = TypeVar("_T")

KEEPALIVE = 30  # seconds
_READ_BURST = 256  # messages read before other work gets a turn
_MOST_UNCONFIRMED = 1000  # publications that the broker has not acknowledged
_MOST_IN_FLIGHT = 100
_PACKET_OVERHEAD = 10  # bytes of a publication beside its topic and payload
_PUBACK = bytes([0x40, 2])  # the packet's type and remaining length; its number follows
_NEVER = 0xFFFFFFFF  # as a session's expiry
_PROTOCOLS = {"3.1.1": aiomqtt.ProtocolVersion.V311, "5": aiomqtt.ProtocolVersion.V5}

# Their public methods cannot work in batches, or stop reading. pyproject.toml pins the same.
_TESTED = {"aiomqtt": "2.5", "paho-mqtt": "2.2"}


@functools.cache
def check_libraries() -> None:
    """Refuse versions whose internals may differ from those that this module was tested with."""
    for package, tested in _TESTED.items():
        if not (version := metadata.version(package)).startswith(f"{tested}."):
            raise LpvstreamError(
                f"{package} {version} is installed, but lpvstream relies on internals of {tested}. "
                f"Run: pip install '{package}=={tested}.*'"
            )


class Client(aiomqtt.Client):
    """An aiomqtt client that reports a refused connection at once, and keeps what the broker says."""

    session_present = False  # whether the broker still had this client's session
    # Only MQTT 5 states these.
    retain_available = True
    maximum_qos = 1
    farewell: str | None = None  # why the broker ended the connection
    _largest_packet = math.inf

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        send, handle_answer = self._client._sock_send, self._client._handle_connack

        def answer_or_refusal() -> Any:
            # paho drops these codes when they answer MQTT 3.1.1, and reports only a closed connection.
            refusal = REFUSALS.get(bytes(self._client._in_packet["packet"][1:2]))
            if refusal is None:
                return handle_answer()
            if not self._connected.done():
                self._connected.set_exception(aiomqtt.MqttError(refusal))
            return paho.MQTT_ERR_CONN_REFUSED

        def send_or_wait(data: bytes) -> int:
            # paho loses a packet whose WebSocket frame was sent only in part, unless told to try again.
            if not (sent := send(data)):
                raise BlockingIOError
            return sent

        self._client._handle_connack = answer_or_refusal  # type: ignore[method-assign]
        if options.get("transport") == "websockets":
            self._client._sock_send = send_or_wait  # type: ignore[method-assign, assignment]

    def room_on(self, topic: str) -> float:
        """The bytes of payload that the broker says it takes."""
        return self._largest_packet - len(topic.encode()) - _PACKET_OVERHEAD

    async def _wait_for(self, fut: Awaitable[_T], timeout: float | None) -> _T:  # noqa: ASYNC109
        # On Python 3.11 aiomqtt's own loses a cancellation that comes with the answer, and so a stop.
        seconds = self.timeout if timeout is None else timeout
        try:
            async with asyncio.timeout(None if seconds == math.inf else seconds):
                return await fut
        except TimeoutError:
            raise aiomqtt.MqttError("Operation timed out") from None

    def _on_connect(
        self, client: Any, userdata: Any, flags: Any, reason: Any, properties: Any = None
    ) -> None:
        self.session_present = flags.session_present
        self.retain_available = bool(getattr(properties, "RetainAvailable", True))
        self.maximum_qos = min(getattr(properties, "MaximumQoS", 1), 1)
        self._largest_packet = getattr(properties, "MaximumPacketSize", math.inf)
        most_in_flight = min(getattr(properties, "ReceiveMaximum", _MOST_IN_FLIGHT), _MOST_IN_FLIGHT)
        client._max_inflight_messages = most_in_flight  # its setter refuses once connected
        super()._on_connect(client, userdata, flags, reason, properties)

    def _on_disconnect(
        self, client: Any, userdata: Any, flags: Any, reason: Any, properties: Any = None
    ) -> None:
        if flags.is_disconnect_packet_from_server and reason.is_failure:
            self.farewell = str(reason)
        if not self._connected.done():  # aiomqtt would wait for its timeout
            self._connected.set_exception(aiomqtt.MqttError(CLOSED))
        elif not self._connected.cancelled():
            super()._on_disconnect(client, userdata, flags, reason, properties)

    def _on_socket_register_write(self, client: Any, userdata: Any, sock: Any) -> None:
        # aiomqtt registers the descriptor a moment later, by when a refusal may have closed it.
        def register() -> None:
            if client.socket() is sock and client.want_write():
                self._loop.add_writer(sock.fileno(), self._guarded, client.loop_write)

        self._loop.call_soon_threadsafe(register)

    def _guarded(self, step: Callable[[], object]) -> None:
        try:
            step()
        except Exception as error:
            if not self._disconnected.done():
                self._disconnected.set_exception(error)

    def _release(self) -> None:
        """Close the socket, which aiomqtt leaves open after a timeout."""
        self._client._sock_close()
        if self._disconnected.done():
            self._disconnected.exception()  # the caller has heard of it; asyncio need not log it again


class ManualClient(Client):
    """Hands each message to a callback and acknowledges it only when told to.

    aiomqtt acknowledges on receipt, so a crash would lose whatever was not yet stored.
    """

    def deliver_to(self, receive: Callable[[Publication], None]) -> None:
        """Call before connecting: a persistent session delivers at once."""
        self._reading = True
        self._client.manual_ack_set(True)
        self._receive = receive
        self._inflow = Inflow(self._client._sock_recv, has_properties=self._client.protocol == paho.MQTTv5)
        self._unconfirmed: dict[int, int] = {}  # the payloads' sizes, by packet number
        self.largest_confirmed = 0

        def convert(_client: Any, _userdata: Any, message: paho.MQTTMessage) -> None:
            mid = message.mid if message.qos else 0
            receive(Publication(message.topic, bytes(message.payload), mid, message.retain, message.dup))

        def confirm(_client: Any, _userdata: Any, mid: int, *_: Any) -> None:
            self.largest_confirmed = max(self.largest_confirmed, self._unconfirmed.pop(mid, 0))

        self._client.on_message, self._client.on_publish = convert, confirm
        self._client._sock_recv = self._inflow.read  # type: ignore[method-assign, assignment]

    def acknowledge(self, mids: list[int]) -> None:
        """Send the PUBACKs in one write. paho's `ack` makes a system call, and wakes the broker, for each."""
        if mids and self._client.socket() is not None:
            packets = b"".join([_PUBACK + mid.to_bytes(2) for mid in mids])
            self._client._packet_queue(paho.PUBACK, packets, 0, 1)

    def send(self, topic: str, payload: bytes, qos: int, retain: bool) -> None:
        """Publish without waiting for the broker. Messages of one QoS keep their order."""
        mid = self._client.publish(topic, payload, qos, retain).mid
        if qos:
            self._unconfirmed[mid] = len(payload)

    @property
    def largest_unconfirmed(self) -> int:
        return max(self._unconfirmed.values(), default=0)

    @property
    def unconfirmed(self) -> int:
        return len(self._unconfirmed) or int(self._client.want_write())  # nobody confirms QoS 0

    @property
    def congested(self) -> bool:
        return self.unconfirmed >= _MOST_UNCONFIRMED

    def set_reading(self, reading: bool) -> None:
        """Start or stop reading the socket. While it is stopped, messages wait in the broker."""
        self._reading = reading
        if (sock := self._client.socket()) is None:
            return
        if reading:
            self._loop.add_reader(sock.fileno(), self._guarded, self._read)
            self._loop.call_soon(self._guarded, self._read)
        else:
            self._loop.remove_reader(sock.fileno())

    async def until_lost(self) -> None:
        """Raise MqttError when the connection ends."""
        if self._client.socket() is None:  # aiomqtt forgets a loss right after connecting
            raise aiomqtt.MqttError("disconnected")
        async for _ in self.messages:  # yields nothing: messages go to the callback
            pass

    def _read(self) -> None:
        """Read a burst of packets, where aiomqtt spends a turn of the event loop on each."""
        for _ in range(_READ_BURST):
            if not self._reading or self._client.socket() is None:
                return
            if not self._client._in_packet["command"]:  # or paho is in the middle of a packet
                try:
                    if self._inflow.fill():
                        self._client._last_bytes_received = time.monotonic()
                except BlockingIOError:
                    return
                if publication := self._inflow.publication():
                    self._receive(publication)
                    continue
            if self._client.loop_read() != paho.MQTT_ERR_SUCCESS or self._client._in_packet["command"]:
                return
        self._loop.call_soon(self._guarded, self._read)  # TLS may hold bytes that the selector cannot see


@contextlib.asynccontextmanager
async def connect(settings: BrokerSettings, **options: Any) -> AsyncIterator[Client]:
    """`async with connect(settings) as client`. The options are those of `aiomqtt.Client`."""
    async with contextlib.AsyncExitStack() as stack:

        async def attempt(settings: BrokerSettings) -> Client:
            return await stack.enter_async_context(
                opened(Client(**client_options(settings) | options), settings)
            )

        try:
            client = await attempt(settings)
        except TermsError as first:
            if settings.protocol:
                raise
            try:
                client = await attempt(replace(settings, protocol="5"))
            except TermsError:
                raise first from None
        yield client


def client_options(settings: BrokerSettings) -> dict[str, Any]:
    check_libraries()
    return {
        "hostname": settings.host,
        "port": settings.port,
        "username": settings.username,
        "password": settings.password(),
        "tls_context": settings.tls_context(),
        "keepalive": KEEPALIVE,
        "protocol": _PROTOCOLS[settings.protocol or "3.1.1"],
        "transport": "websockets" if settings.websocket_path else "tcp",
        "websocket_path": settings.websocket_path,
    }


def session_options(protocol: str) -> dict[str, Any]:
    """The options for a session that the broker keeps while we are away."""
    if protocol != "5":
        return {"clean_session": False}
    properties = Properties(PacketTypes.CONNECT)
    properties.SessionExpiryInterval, properties.ReceiveMaximum = _NEVER, _MOST_IN_FLIGHT
    return {"clean_start": False, "properties": properties}


@contextlib.asynccontextmanager
async def opened(client: Client, settings: BrokerSettings) -> AsyncIterator[Client]:
    """Connect `client` for the block, and turn its failures into a BrokerError in plain words."""
    client._client.disable_logger()  # it repeats the errors raised here
    client.pending_calls_threshold = 2**16
    connected = False
    try:
        async with client:
            connected = True
            _send_at_once(client._client.socket())
            await asyncio.sleep(0)  # lets aiomqtt finish registering the socket
            yield client
    except BrokerError:
        raise
    except aiomqtt.MqttError as error:
        if connected:
            reason = f", which says: {client.farewell}" if client.farewell else ""
            raise ConnectionLostError(
                f"lost the connection to the broker at {settings.url}{reason}."
            ) from error
        raise connection_failure(settings.url, str(error)) from error
    finally:
        client._release()


def _send_at_once(connection: Any) -> None:
    """Through the descriptor, since a WebSocket does not pass socket options on."""
    if connection is not None:
        with contextlib.suppress(OSError), socket.socket(fileno=socket.dup(connection.fileno())) as twin:
            twin.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
