"""What is known of a plant before its first sample: healthy records, a model, or both."""

import warnings
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

import lpvstream
from lpvstream import DataError
from lpvstream._internal.records import as_arguments
from lpvstream_services.plant.spec import PlantSpec

_NOISE = 2.0  # times the model's own noise: a record at rest may be missed by so much


@dataclass(frozen=True, eq=False)
class Prior:
    model: "lpvstream.Model | None"
    records: list[np.ndarray]  # tables in the columns of `signals.channels`, with NaN rows for gaps
    fingerprint: str  # tells whether a stored reference came from the same files

    def rows(self, spec: PlantSpec) -> np.ndarray | None:
        """The records in a row, with a gap after each."""
        gap = np.full((1, spec.signals.width), np.nan)
        parts = [part for table in self.records for part in (spec.signals.rows(table), gap)]
        return np.concatenate(parts) if parts else None

    def first_model(self, spec: PlantSpec) -> "lpvstream.Model":
        """The given one, or else a fit to the records."""
        if self.model is not None:
            self._check_fit(spec, self.model)
            return self.model
        signals = spec.signals
        u, y, channels = map(
            list, zip(*(as_arguments(signals, table) for table in self.records), strict=True)
        )
        options: dict[str, Any] = {
            key: value for key, value in asdict(spec.options).items() if value is not None
        }
        return lpvstream.identify(
            u if signals.inputs else None,
            y,
            channels if signals.scheduling else None,
            inputs=signals.inputs,
            outputs=signals.outputs,
            scheduling=signals.scheduling,
            sample_time=spec.sample_time,
            **options,
        )

    def _check_fit(self, spec: PlantSpec, model: "lpvstream.Model") -> None:
        """Thresholds from a model of another plant would be so high that nothing alarms."""
        for number, table in enumerate(self.records, 1):
            u, y, channels = as_arguments(spec.signals, table)
            with warnings.catch_warnings(action="ignore"):
                predicted = model.predict(u, y, channels)
                error = np.nanmedian(np.abs(y - predicted)[len(y) // 2 :], axis=0)
                spread = np.nanmedian(np.abs(y - np.nanmedian(y, axis=0)), axis=0)
                poor = error > np.maximum(spread, _NOISE * np.sqrt(model.noise_covariance.diagonal()))
            if poor.all():
                raise DataError(
                    f"the model predicts record {number} worse than a constant would. "
                    "Are both of this plant, and in the same units?"
                )
