"""One word and one sentence for how a plant is doing."""

from typing import NamedTuple

from lpvstream_services.dashboard.messages import Json
from lpvstream_services.dashboard.plant import Plant

# Worst first: the order of the fleet page.
CONDITIONS = (
    "alarm",
    "offline",
    "stale",
    "warning",
    "waiting",
    "warming",
    "unwatched",
    "held",
    "calibrating",
    "ok",
)


class Condition(NamedTuple):
    name: str
    explanation: str


def worst_condition(plant: Plant, service_online: bool, now: float) -> Condition:
    """The worst condition that holds. An alarm stays on top when its plant falls silent."""
    status, drift = plant.status or {}, plant.drift or {}
    outage = _outage(plant, service_online, now)
    unwatched = unwatched_reason(plant, service_online, now)
    caveat = f" Not watching for drift. {unwatched}" if unwatched else ""
    if drift.get("state") == "alarm":
        change = describe_change(drift) + " Acknowledged." * drift["acknowledged"]
        return Condition("alarm", change + (f" {outage.explanation}" if outage else caveat))
    if outage:
        return outage
    if drift.get("state") == "warning":
        return Condition("warning", "The plant may have changed." + (caveat or " The next tests will tell."))
    reason = _sentence(status.get("reason"))
    if plant.model is None:
        if "candidate" in plant.payloads:
            return Condition("warming", "Its first model waits for approval.")
        if not status.get("accepted"):
            return Condition("waiting", _wait(status))
        return Condition("warming", reason or f"No model yet: {status['accepted']:,.0f} samples so far.")
    # Why a realization gave no model may be older than why the tests stopped, so only one of them is told.
    if unwatched and drift.get("state") == "ok":
        trouble = reason if status.get("state") == "tracking" else ""
        return Condition("unwatched", f"{unwatched} {trouble}".strip())
    if reason:
        verdict = "Not watching for drift yet. The" if unwatched else "No drift, and the"
        past = "When it was last due for renewal: " * (status.get("state") == "holding")
        return Condition("held", f"{verdict} current model stays. {past}{reason}")
    if drift.get("state") != "ok":
        return Condition("calibrating", unwatched or "Learning the drift thresholds from healthy data.")
    return Condition("ok", _out_of_range(drift) or "Behaves like its reference model.")


def unwatched_reason(plant: Plant, service_online: bool, now: float) -> str | None:
    """Why a change of the plant would go unseen now, or None while it is watched."""
    drift = plant.drift
    # The last report stays retained, however old it is.
    if not service_online:
        return "Its service is offline."
    if plant.is_stale(now):
        return "No samples arrive."
    if drift is None:
        return "No drift test has run yet."
    return None if drift["watching"] else _sentence(drift["reason"]) or "Its service gives no reason."


def describe_change(drift: Json) -> str:
    """The cause of a drift alarm in plain words."""
    channel, size = drift["channel"], drift["size"]
    of = f" of {channel}" if channel else ""
    match drift["cause"]:
        case "gain":
            return f"The gain{of} changed" + (f" by {size:+.1%}." if size else ".")
        case "offset":
            return f"The offset{of} changed" + (f" by {size:+.3g}." if size else ".")
        case "noise":
            return f"The noise{of} changed."
        case "stuck":
            return f"The sensor of {channel} is stuck." if channel else "A sensor is stuck."
        case "dynamics":
            return "The dynamics changed."
    return "The plant changed."


def _outage(plant: Plant, service_online: bool, now: float) -> Condition | None:
    if not service_online:
        return Condition("offline", "Its service is offline; this is the last known state.")
    if plant.is_stale(now):
        status = plant.status or {}
        # A tracking plant has a reason only when its service is in trouble, as with a full disk.
        trouble = _sentence(status["reason"]) if status.get("state") == "tracking" else ""
        return Condition("stale", f"No sample for {_duration(plant.silence(now) or 0.0)}. {trouble}".strip())
    return None


def _out_of_range(drift: Json) -> str | None:
    names = ", ".join(drift["out_of_range"])
    return f"Outside the reference's range of {names}, where drift is not tested." if names else None


def _wait(status: Json) -> str:
    if rejection := _sentence(status.get("last_rejection")):
        return f"Payloads arrive but are rejected: {rejection}"
    return "No sample has arrived yet."


def _sentence(words: str | None) -> str:
    # The first letter keeps its case, since it may start a channel's name.
    return words.rstrip(".") + "." if words else ""


def _duration(seconds: float) -> str:
    for unit, length in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} s"
