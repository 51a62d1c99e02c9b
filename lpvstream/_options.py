"""The estimator's options. Whatever is None is chosen from the data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal

from lpvstream._checks import check_choice, is_number, whole_number
from lpvstream._errors import LpvstreamError, suggestion

OPEN_LOOP_METHODS = ("cca", "hk-ol", "n4sid", "p-cca")
METHODS = (*OPEN_LOOP_METHODS, "ss-arx", "hk-cl", "pbsid", "p-ss-arx", "pbsid-opt")
MATRICES = "ABCDK"
OFFSETS = ("none", "constant", "varying")
CRITERIA = ("prediction", "simulation")
LONGEST_DELAY = 500  # samples
_LARGEST = {"order": 100, "past": 500, "future": 500, "degree": 1000}


@dataclass(frozen=True)
class Options:
    method: str | None = None
    order: int | None = None
    past: int | None = None
    future: int | None = None
    degree: int | Literal["full"] | None = None
    constant: str | None = None
    depends: Mapping[str, Sequence[str]] | None = None
    offsets: str | None = None
    feedthrough: bool | None = None
    refine: bool | str = True
    order_criterion: str | None = None
    forgetting: float | None = None
    delays: Mapping[str, int] | None = None
    learn: bool | None = None
    certificate: str | None = None
    clean: bool | None = None
    gains: Mapping[str, Mapping[str, int | str]] | None = None
    integrating: Sequence[str] | None = None

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        check_choice("certificate", self.certificate, ("attach", "require"))
        check_choice("offsets", self.offsets, OFFSETS)
        check_choice("order_criterion", self.order_criterion, ("aic", "bic"))
        for name in ("feedthrough", "learn", "clean"):
            if not isinstance(getattr(self, name), bool | None):
                raise LpvstreamError(f"{name} must be true or false, not {getattr(self, name)!r}.")
        if self.refine is None:
            object.__setattr__(self, "refine", True)
        if not isinstance(self.refine, bool):
            check_choice("refine", self.refine, CRITERIA)
        for name, largest in _LARGEST.items():
            value = getattr(self, name)
            if value is not None and (name, value) != ("degree", "full"):
                object.__setattr__(self, name, whole_number(name, value, int(name != "degree"), largest))
        if self.past and self.future and self.future > self.past:
            raise LpvstreamError(f"future ({self.future}) may not exceed past ({self.past}).")
        if self.forgetting is not None and not (is_number(self.forgetting) and 0.9 <= self.forgetting < 1):
            raise LpvstreamError(
                f"forgetting must be at least 0.9 and below 1, such as 0.9995, not {self.forgetting!r}."
            )
        if self.learn and not self.refine:
            raise LpvstreamError("learn needs refinement. Leave out one of learn and refine=False.")
        self._check_dependence()
        self._check_delays()
        self._check_paths()

    def _check_paths(self) -> None:
        if (self.gains or self.integrating) and not self.refine:
            raise LpvstreamError("gains and integrating need refinement. Leave them out, or refine=False.")
        if self.integrating is not None:
            if not isinstance(self.integrating, list | tuple):
                raise LpvstreamError(
                    f'integrating must list outputs, as in ["level"], not {self.integrating!r}.'
                )
            object.__setattr__(self, "integrating", tuple(self.integrating))
        if self.gains is not None and not (
            isinstance(self.gains, Mapping)
            and all(isinstance(row, Mapping) for row in self.gains.values())
            and all(known in (0, "0", "+", "-") for row in self.gains.values() for known in row.values())
        ):
            raise LpvstreamError(
                'gains must give 0, "+" or "-" by output and input, as in {"top": {"draw": 0}}, '
                f"not {self.gains!r}."
            )

    def check_names(self, inputs: Sequence[str], outputs: Sequence[str], reads_outputs: bool) -> None:
        """reads_outputs: whether a scheduling expression does."""
        rows = self.gains or {}
        named = [
            *(("delays", name, "input", inputs) for name in self.delays or {}),
            *(("gains", name, "input", inputs) for row in rows.values() for name in row),
            *(("gains", name, "output", outputs) for name in rows),
            *(("integrating", name, "output", outputs) for name in self.integrating or ()),
        ]
        for option, name, kind, known in named:
            if name not in known:
                raise LpvstreamError(f"{option}: {name!r} is not an {kind}. {suggestion(str(name), known)}")
        if self.knows_paths and len(outputs) > 1 and reads_outputs:
            raise LpvstreamError(
                "With gains or integrating each output is fitted alone, so no expression may read an output."
            )
        if self.knows_paths and len(outputs) > 1 and self.learn:
            raise LpvstreamError(
                "With gains or integrating each output is fitted alone, so learn takes only one."
            )
        for name in self.integrating or ():
            if all(self.sign(name, source) == 0 for source in inputs):
                raise LpvstreamError(f"integrating: no input has a path to {name!r}.")

    @property
    def knows_paths(self) -> bool:
        return bool(self.gains or self.integrating)

    def sign(self, output: str, source: str) -> int | None:
        """Of that path's gain, 0 for no path, or None where the data is to tell."""
        known = (self.gains or {}).get(output, {}).get(source)
        return None if known is None else {"+": 1, "-": -1}.get(str(known), 0)

    def _check_delays(self) -> None:
        if self.delays is None:
            return
        if not isinstance(self.delays, Mapping):
            raise LpvstreamError(
                f"delays must map inputs to samples, such as valve = 40, not {self.delays!r}."
            )
        checked = {
            name: whole_number(f"The delay of {name!r}", delay, 0, LONGEST_DELAY, "samples")
            for name, delay in self.delays.items()
        }
        object.__setattr__(self, "delays", checked)

    def given_delays(self, inputs: Sequence[str]) -> list[int | None]:
        """For each input its dead time, or None where the data is to tell."""
        unless_given = None if self.refine else 0
        return [(self.delays or {}).get(name, unless_given) for name in inputs]

    def _check_dependence(self) -> None:
        if self.constant is not None and not (
            isinstance(self.constant, str) and set(self.constant) <= set(MATRICES)
        ):
            raise LpvstreamError(
                f'constant must be letters from "{MATRICES}", such as "CD", not {self.constant!r}.'
            )
        if self.depends is None:
            return
        if not isinstance(self.depends, Mapping) or not all(
            isinstance(texts, list | tuple) and all(isinstance(text, str) for text in texts)
            for texts in self.depends.values()
        ):
            raise LpvstreamError('depends must map matrices to lists of expressions, such as A = ["soc"].')
        for matrix, texts in self.depends.items():
            check_choice("a key of depends", matrix, tuple(MATRICES))
            if texts and matrix in (self.constant or ""):
                raise LpvstreamError(f"{matrix} is in both constant and depends. Leave it out of one.")
        object.__setattr__(self, "depends", {key: tuple(texts) for key, texts in self.depends.items()})

    @classmethod
    def from_mapping(cls, values: Mapping[str, Any]) -> "Options":
        for name in values:
            if name not in OPTION_NAMES:
                raise LpvstreamError(f"There is no option {name!r}. {suggestion(name, OPTION_NAMES)}")
        return cls(**values)

    def dependence(self, scheduling: Sequence[str]) -> dict[str, tuple[int, ...]]:
        """For each matrix, the positions of the expressions that it may depend on."""
        allowed = {}
        for matrix in MATRICES:
            texts = () if matrix in (self.constant or "") else (self.depends or {}).get(matrix, scheduling)
            for text in texts:
                if text not in scheduling:
                    raise LpvstreamError(
                        f"depends: {text!r} is not a scheduling expression. {suggestion(text, scheduling)}"
                    )
            allowed[matrix] = tuple(i for i, text in enumerate(scheduling) if text in texts)
        return allowed


OPTION_NAMES = tuple(field.name for field in fields(Options))
