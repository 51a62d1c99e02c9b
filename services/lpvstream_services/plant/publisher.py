"""Which model is published, under which version: tracking's newest, or the one that a person has pinned."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from lpvstream import LpvstreamError, Model
from lpvstream._internal.models import same_matrices
from lpvstream_services.plant.messages import Message
from lpvstream_services.plant.spec import PlantSpec

Snapshot = dict[str, Any]
StoredModels = Callable[[int], Snapshot | None]  # by version


@dataclass(frozen=True)
class _Versioned:
    """A model with its version. Its snapshots are large, and so are made once."""

    model: Model
    compact: bool

    @cached_property
    def snapshot(self) -> Snapshot:
        return self.model.to_dict(compact=self.compact)

    @cached_property
    def stored(self) -> Snapshot:
        """With dead time as numbers, not as states."""
        has_delay_lines = any(self.model._delays) and not self.compact
        return self.model.to_dict(compact=True) if has_delay_lines else self.snapshot


class Publisher:
    """While the plant is pinned, tracking's newest model is the candidate. Candidates use up versions too."""

    def __init__(self, spec: PlantSpec) -> None:
        self._spec = spec
        self.version = 0  # the last that was given out
        self.pinned = spec.pinned
        self._was_ever_pinned = spec.pinned
        self._published: _Versioned | None = None
        self._candidate: _Versioned | None = None

    @property
    def model(self) -> Model | None:
        return self._published.model if self._published else None

    @property
    def candidate(self) -> Model | None:
        return self._candidate.model if self._candidate else None

    def offer(self, model: Model, previous: Model | None, approved: bool = False) -> tuple[Model, Message]:
        """Number a new model, and publish it or make it the candidate.

        previous: the model that its `state_basis` refers to.
        """
        kept = model.state_basis == "kept" and self._is_published(previous)
        versioned = self._numbered(model, kept)
        if self.pinned and not approved:
            self._candidate = versioned
            return versioned.model, Message("candidate", versioned.snapshot)
        self._published, self._candidate = versioned, None
        return versioned.model, Message("model", versioned.snapshot)

    def pin(self, version: int | None, stored: StoredModels) -> list[Message]:
        """Raises LpvstreamError, and changes nothing, unless there is such a model of this plant."""
        chosen, newest = self._find(version, stored), self._candidate or self._published
        # Only the present candidate's mark refers to the model that is published now.
        kept = (
            chosen.state_basis == "kept" and self.candidate is not None and version == self.candidate.version
        )
        self._published = self._numbered(chosen, kept or self._is_published(chosen))
        self.pinned = self._was_ever_pinned = True
        self._candidate = None
        if newest and not self._is_published(newest.model):
            self._candidate = _Versioned(replace(newest.model, state_basis="new"), self._spec.compact)
        return self.retained()

    def unpin(self) -> list[Message]:
        candidate, self._candidate, self.pinned = self.candidate, None, False
        if candidate is None:
            return []
        self._published = self._numbered(candidate, candidate.state_basis == "kept")
        return self.retained()

    def retained(self) -> list[Message]:
        messages = [Message("model", self._published.snapshot)] if self._published else []
        if self._was_ever_pinned:
            messages.append(Message("candidate", self._candidate.snapshot if self._candidate else {}))
        return messages

    def state(self) -> dict[str, Any]:
        return {
            "model": self._published and self._published.stored,
            "candidate": self._candidate and self._candidate.stored,
        }

    def progress(self) -> dict[str, Any]:
        return {
            "version": self.version,
            "pinned": self.pinned if self._was_ever_pinned else None,
            "configured_pinned": self._spec.pinned,
        }

    def restore(self, progress: dict[str, Any], state: dict[str, Any] | None) -> list[Message]:
        """Returns what must be published anew.

        progress: the plant's newest. state: the newest whose models are of the configured signals.
        """
        self.version = progress["version"]
        # The key pins once, so that no restart undoes an `unpin`.
        self.pinned = bool(
            progress.get("pinned") or self._spec.pinned > progress.get("configured_pinned", False)
        )
        self._was_ever_pinned = self.pinned or progress.get("pinned") is not None
        if state is None:
            return []
        self._published, self._candidate = (
            _Versioned(Model.from_dict(state[key]), self._spec.compact) if state.get(key) else None
            for key in ("model", "candidate")
        )
        # Under other configurations, the pin may have been lifted and other models published.
        released = None if self.pinned else self.candidate
        if (model := released or self.model) and (released or state["progress"]["version"] != self.version):
            self._published = self._numbered(model, kept=False)
            self._candidate = self._candidate if self.pinned else None
            return self.retained()
        return []

    def _is_published(self, model: Model | None) -> bool:
        return model is not None and self.model is not None and same_matrices(model, self.model)

    def _numbered(self, model: Model, kept: bool) -> _Versioned:
        self.version += 1
        stamped = model.stamped(self._spec.name, self.version, model.time)
        return _Versioned(replace(stamped, state_basis="kept" if kept else "new"), self._spec.compact)

    def _find(self, version: int | None, stored: StoredModels) -> Model:
        if version is None:
            if self.model is None:
                hint = self.candidate and f" To approve the candidate, pin version {self.candidate.version}."
                raise LpvstreamError(f"No model is published yet.{hint or ''}")
            return self.model
        for model in (self.model, self.candidate):
            if model and model.version == version:
                return model
        if (snapshot := stored(version)) is None:
            raise LpvstreamError(
                f"The store has no version {version}. `lpvstream history` lists what it has."
            )
        model, spec = Model.from_dict(snapshot), self._spec
        try:
            if (model.inputs, model.outputs) != (spec.signals.inputs, spec.signals.outputs):
                raise LpvstreamError(f"It leads from {list(model.inputs)} to {list(model.outputs)}.")
            if model.sample_time != spec.sample_time:
                raise LpvstreamError(f"Its sample time is {model.sample_time:g} s.")
            return spec.adopted(model)
        except LpvstreamError as error:
            raise LpvstreamError(
                f"Version {version} does not suit the present configuration. {error}"
            ) from None
