"""When the plant changed, as far as the drift tests tell. All moments are counts of accepted samples."""

from dataclasses import dataclass, field

_SPELLS_KEPT = 50


@dataclass
class Changes:
    """The tests date a change some blocks after its alarm begins or ends. Until then that moment counts."""

    alarm: bool = False
    assumed: int = 0  # since when the plant has been as it is now, by the last turn of the alarm
    dated: int = 0  # the last change that the tests have dated
    again: int = 0  # the last further change during an alarm
    outdated: int = 0  # a date up to this one is of an earlier change
    healthy: list[list[int]] = field(default_factory=list)  # [first, last] of the spells before alarms

    @property
    def since(self) -> int:
        return max(self.again, self.dated if self.dated > self.outdated else self.assumed)

    def note_state(self, alarm: bool, now: int) -> None:
        if alarm and not self.alarm:
            self.healthy = [*self.healthy[-_SPELLS_KEPT:], [self.since, now]]
            self.assumed, self.outdated = now, max(self.dated, self.outdated)
        elif self.alarm and not alarm:
            began, raised = self.healthy[-1]
            # An alarm that ends before it is dated was too short to leave a mark on a model.
            self.assumed, self.outdated = (
                (now, raised) if self.dated > self.outdated else (began, self.outdated)
            )
        self.alarm = alarm

    def note_date(self, changed_at: int) -> None:
        """0 while the tests are in doubt."""
        self.dated = changed_at or self.dated

    def new_reference(self, now: int) -> None:
        """In an alarm, nobody knows whether the plant was repaired or is accepted as it is."""
        if self.alarm:
            self.healthy = []
        self.alarm, self.assumed, self.outdated = False, now if self.alarm else self.since, now

    def unchanged_since(self, first: int, last: int) -> bool:
        """Whether the samples from `first` to `last` are all of the plant as it is now."""
        was_healthy = any(start <= first and last <= stop for start, stop in self.healthy)
        return first >= self.since or (was_healthy and not self.alarm)
