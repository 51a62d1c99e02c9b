"""A monitor's state as releases 0.1 and 0.2 stored it.

Their thresholds were of other tests. So the reference and its alarm stay, and the limits are measured again
on the next healthy samples, as for a model that came without any.
"""

from typing import Any

from lpvstream._drift.diagnosis import Finding


def old_alarm(state: dict[str, Any], report: dict[str, Any] | None) -> tuple[Finding | None, int]:
    """What stood, and the count of samples at the last change. report: the last that was published."""
    changed_at = max(part["status"]["changed_at"] for part in (state, state.get("blocks")) if part)
    if not report or report["state"] != "alarm":
        return None, changed_at
    named = {key: report[key] for key in ("cause", "channel", "size", "onset")}
    return Finding(**named, channels=report.get("channels") or []), changed_at
