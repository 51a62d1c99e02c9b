"""Following edge nodes through their births, data and deaths."""

import math
from collections.abc import Iterable
from dataclasses import astuple, dataclass, field
from typing import Any, NamedTuple

from lpvstream_services.payloads.readings import Reading
from lpvstream_services.payloads.sparkplug import wire
from lpvstream_services.payloads.sparkplug.clock import MetricClock
from lpvstream_services.payloads.sparkplug.metrics import Birth, StaleBirthError
from lpvstream_services.payloads.sparkplug.sequence import CYCLE, Arrival, Pace, ReorderBuffer
from lpvstream_services.payloads.sparkplug.topics import Address, parse_topic

UNNAMED = "the birth that names its alias was missed"

_KINDS = ("NBIRTH", "DBIRTH", "NDATA", "DDATA", "NDEATH", "DDEATH")
_FIRST_PAUSE, _LONGEST_PAUSE = 10.0, 600.0  # seconds between rebirth requests to one node
_MOST_NODES = 1000
_MOST_HELD_BYTES = 2**20


class Report(NamedTuple):
    """Values under their data topic, whether a birth or data brought them."""

    topic: str
    readings: list[Reading]
    birth: bool = False

    def readings_by(self, time_field: str | None, quality_field: str | None) -> list[Reading]:
        """Time and quality have fixed places here, so a field only matters if it is "", which ignores one."""
        ignored: dict[str, Any] = {"stamp": None, "sent": None} if time_field == "" else {}
        ignored |= {"flags": ()} if quality_field == "" else {}
        return [reading._replace(**ignored) for reading in self.readings] if ignored else self.readings


class Loss(NamedTuple):
    """The values under a data topic are not known after `last_heard`, in seconds on the node's clock."""

    topic: str
    last_heard: float | None
    cause: str


class Notice(NamedTuple):
    text: str


Event = Report | Loss | Notice


@dataclass
class _Node:
    births: dict[str, Birth] = field(default_factory=dict)  # by device, "" for the node itself
    followed: set[str] = field(default_factory=set)  # the devices that have given wanted values
    bd_seq: int | None = None
    seq: int | None = None
    last_heard: int = 0  # milliseconds, as are all its timestamps
    born: int = 0
    needs_rebirth: bool = False
    # Data since messages were missed, as (device, payload), and the births by which it would be read.
    held: list[tuple[str, bytes]] = field(default_factory=list)
    held_bytes: int = 0
    holding: bool = False
    former: dict[str, Birth] = field(default_factory=dict)
    asked: float = -math.inf
    pause: float = 0.0
    awaited: bool = False  # whether a request has gone out since the last birth
    order: ReorderBuffer = field(default_factory=ReorderBuffer)
    pace: Pace = field(default_factory=Pace)
    clock: MetricClock = field(default_factory=MetricClock)


class Host:
    """Keeps each node's aliases and types. `wanted` are the metrics' names, or None for all of them.

    Missed messages may include a birth that gave the aliases to other metrics. So data then waits for the
    answer to a rebirth request, for up to `patience` seconds. With None, no request is ever made.
    A message counts as missed once a later one has waited `reorder_wait` seconds for it.
    """

    def __init__(
        self,
        wanted: set[str] | None,
        topics: Iterable[str],
        patience: float | None,
        reorder_wait: float = 0.0,
    ) -> None:
        self._wanted, self._patience, self._reorder_wait = wanted, patience, reorder_wait
        self._addresses = [address for topic in topics if (address := parse_topic(topic))]
        self._nodes = {a.node: _Node(needs_rebirth=True) for a in self._addresses if "+" not in a.node}
        self._requests: list[tuple[str, bytes]] = []

    def receive(self, topic: str, payload: bytes, now: float) -> list[Event]:
        address = parse_topic(topic)
        if address is None or address.kind not in _KINDS or (address.kind[0] == "D") != bool(address.device):
            return []  # a command, or a host's state
        arrival = Arrival(address, payload, message := wire.parse(payload), now)
        if address.node not in self._nodes and len(self._nodes) >= _MOST_NODES:
            return []
        node = self._nodes.setdefault(address.node, _Node())
        if address.kind == "NDEATH":
            return self._in_order(node, math.inf) + self._node_death(address, node, message)
        if address.kind == "NBIRTH":  # what waits may be from before it, or have overtaken it
            after = [one for one in node.order.early if one.message.timestamp >= message.timestamp > 0]
            node.order.early = [one for one in node.order.early if one not in after]
            events = self._in_order(node, math.inf) + self._take(node, arrival)
            node.order.early = after
        elif not message.HasField("seq"):
            events = self._take(node, arrival)
        elif _is_repeat(node, message):
            current = address.kind.endswith("DATA") and message.timestamp >= node.born
            return self._data(address, node, message, payload) if current else []
        else:
            events = []
            node.order.early.append(arrival)
        return events + self._in_order(node, now - self._reorder_wait)

    def _in_order(self, node: _Node, give_up_before: float) -> list[Event]:
        events: list[Event] = []
        while arrival := node.order.take(node.seq, give_up_before):
            events += self._take(node, arrival)
        return events

    def _take(self, node: _Node, arrival: Arrival) -> list[Event]:
        address, payload, message, _ = arrival
        begin = self._node_birth if address.kind == "NBIRTH" else self._check_sequence
        events = begin(address, node, message)
        if address.kind == "DDEATH":
            events += self._losses(address, node, "its Sparkplug device has died", address.device)
        elif self._follows(address):
            birth = address.kind.endswith("BIRTH")
            events += (
                self._birth(address, node, message) if birth else self._data(address, node, message, payload)
            )
        node.seq = message.seq if message.HasField("seq") else None
        node.last_heard = max(node.last_heard, message.timestamp)
        return events

    def flush(self, now: float) -> list[Event]:
        """Ask for the rebirths that are due, and stop waiting for those that do not come."""
        events: list[Event] = []
        for name, node in self._nodes.items():
            events += self._in_order(node, now - self._reorder_wait)
            if node.needs_rebirth and self._patience is not None and abs(now - node.asked) >= node.pause:
                node.asked, node.pause = now, min(max(2 * node.pause, _FIRST_PAUSE), _LONGEST_PAUSE)
                node.awaited = True
                self._requests.append((Address("", name, "").topic("NCMD"), wire.rebirth_request(now)))
            if node.holding and (
                self._patience is None or (node.awaited and abs(now - node.asked) >= self._patience)
            ):
                events += self._stop_holding(name, node)
        return events

    def take_requests(self) -> list[tuple[str, bytes]]:
        requests, self._requests = self._requests, []
        return requests

    def _follows(self, address: Address) -> bool:
        levels = [*address.node.split("/"), address.device]
        return self._wanted is None or any(
            all(
                a == b or (a == "+" and b)
                for a, b in zip([*one.node.split("/"), one.device], levels, strict=True)
            )
            for one in self._addresses
        )

    def _node_birth(self, address: Address, node: _Node, message: Any) -> list[Event]:
        events = self._losses(address, node, "its Sparkplug node was away until a new birth")
        node.former = (node.former or node.births) if node.held else {}
        node.births, node.bd_seq, node.needs_rebirth = {}, _bd_seq(message), False
        # The request for the first birth was for no fault, and must not keep later data waiting.
        node.pause = min(node.pause, _FIRST_PAUSE) if node.born else 0.0
        node.last_heard, node.born = message.timestamp, max(message.timestamp, 1)
        node.holding, node.held_bytes, node.awaited = False, 0, False
        return events

    def _node_death(self, address: Address, node: _Node, message: Any) -> list[Event]:
        if node.bd_seq is not None and _bd_seq(message) not in (None, node.bd_seq) and not node.needs_rebirth:
            return []  # the will of an earlier connection
        return self._stop_holding(address.node, node) + self._losses(
            address, node, "its Sparkplug node has died"
        )

    def _check_sequence(self, address: Address, node: _Node, message: Any) -> list[Event]:
        if node.seq is None or not message.HasField("seq"):
            return []
        cause = "messages of its Sparkplug node were missed, and may have changed it"
        if message.seq == (node.seq + 1) % CYCLE:
            silence = max(message.timestamp - node.last_heard, 0) if node.last_heard else 0
            if not node.pace.could_hide_a_cycle(silence):
                return []
            cause = f"its Sparkplug node was silent for as long as {CYCLE} missed messages would take"
        # A node that has left a request unanswered is not waited for again.
        node.holding |= self._patience is not None and not node.needs_rebirth
        node.needs_rebirth = True
        return self._losses(address, node, cause)

    def _birth(self, address: Address, node: _Node, message: Any) -> list[Event]:
        events = self._losses(address, node, "its Sparkplug device was away", address.device)
        birth = node.births[address.device] = Birth.declared_in(message, self._wanted)
        node.followed.add(address.device)
        if not node.holding:
            held = [payload for device, payload in node.held if device == address.device]
            node.held = [entry for entry in node.held if entry[0] != address.device]
            if held and node.former.get(address.device) == birth:
                events = self._replay(address, node, held) + events
        return [*events, self._report(address, node, birth.readings(message, None), at_birth=True)]

    def _report(self, address: Address, node: _Node, readings: list[Reading], at_birth: bool) -> Report:
        dated = [
            node.clock.date(address.device, one, at_birth)
            if self._wanted is None or one.names[0] in self._wanted
            else one
            for one in readings
        ]
        return Report(address.data_topic, dated, at_birth)

    def _data(self, address: Address, node: _Node, message: Any, payload: bytes) -> list[Event]:
        if node.holding:
            node.held.append((address.device, payload))
            node.held_bytes += message.ByteSize()
            return self._stop_holding(address.node, node) if node.held_bytes > _MOST_HELD_BYTES else []
        node.followed.add(address.device)
        try:
            birth = node.births.get(address.device)
            report = self._report(address, node, (birth or Birth()).readings(message, self._wanted), False)
        except StaleBirthError:
            node.births.pop(address.device, None)
            birth, report = None, Report(address.data_topic, [])
        if birth is not None:
            return [report]
        node.needs_rebirth = True
        if all(metric.name for metric in message.metrics):
            return [report]
        remedy = (
            "Restart the node"
            if self._patience is None
            else "A rebirth is requested: if none comes, restart it"
        )
        notice = (
            f"Sparkplug node {address.node!r} sends aliases whose birth was missed, so they cannot be read."
        )
        losses = self._losses(address, node, UNNAMED, address.device)
        return [*losses, report, Notice(f"{notice} {remedy}.")]

    def _stop_holding(self, name: str, node: _Node) -> list[Event]:
        """No birth has come, so the aliases that we have are the best that there are."""
        held, was_holding = node.held, node.holding
        node.held, node.held_bytes, node.holding = [], 0, False
        if not was_holding:
            return []
        events = [
            e for device, payload in held for e in self._replay(Address("", name, device), node, [payload])
        ]
        notice = (
            f"Messages of Sparkplug node {name!r} were missed, and it has not answered a rebirth request. "
            "Its last known aliases are used. Check that the broker lets this service write its NCMD topic."
        )
        return [*events, Notice(notice)]

    def _replay(self, address: Address, node: _Node, payloads: list[bytes]) -> list[Event]:
        return [event for raw in payloads for event in self._data(address, node, wire.parse(raw), raw)]

    @staticmethod
    def _losses(address: Address, node: _Node, cause: str, device: str | None = None) -> list[Event]:
        return [
            Loss(address._replace(device=one).data_topic, node.last_heard / 1000 or None, cause)
            for one in sorted(node.followed)
            if device in (None, one)
        ]

    def state(self) -> dict[str, Any]:
        return {
            name: {
                "wanted": sorted(self._wanted or []),
                "births": {
                    device: [list(b.names.items()), dict(b.types)] for device, b in node.births.items()
                },
                "followed": sorted(node.followed),
                "place": [
                    node.bd_seq,
                    node.seq,
                    node.last_heard,
                    node.born,
                    node.needs_rebirth,
                    node.holding,
                ],
                "held": list(node.held),
                "early": [(list(one.address), one.payload, one.time) for one in node.order.early],
                "pace": astuple(node.pace),
                "clock": astuple(node.clock),
            }
            for name, node in self._nodes.items()
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Only the wanted metrics are stored, so a new one needs a new birth."""
        for name, part in state.items():
            if not any("+" in address.node or address.node == name for address in self._addresses):
                continue
            births = {device: Birth(dict(names), types) for device, (names, types) in part["births"].items()}
            node = self._nodes[name] = _Node(births, set(part["followed"]))
            node.bd_seq, node.seq, node.last_heard, node.born, node.needs_rebirth, node.holding = part[
                "place"
            ]
            node.held = [(device, payload) for device, payload in part["held"]]
            node.order.early = [
                Arrival(Address(*address), payload, wire.parse(payload), time)
                for address, payload, time in part.get("early", ())
            ]
            node.pace, node.clock = Pace(*part.get("pace", ())), MetricClock(*part.get("clock", ()))
            node.needs_rebirth |= not set(part["wanted"]) >= (self._wanted or set())


def _is_repeat(node: _Node, message: Any) -> bool:
    """Whether a message was delivered twice, or overtaken: it is behind in both number and time."""
    if node.seq is None or not message.HasField("seq") or not 0 < message.timestamp <= node.last_heard:
        return False
    return bool((node.seq - message.seq) % CYCLE < CYCLE // 2)


def _bd_seq(message: Any) -> int | None:
    return next((m.long_value or m.int_value for m in message.metrics if m.name == b"bdSeq"), None)
