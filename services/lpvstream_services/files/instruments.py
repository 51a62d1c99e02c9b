"""Files of data acquisition systems: TDMS, read by npTDMS, and MDF, read by asammdf."""

import gc
import logging
import sys
from typing import Any, BinaryIO

import numpy as np

from lpvstream import LpvstreamError
from lpvstream._internal.records import names as time_names
from lpvstream._internal.tables import Column, Undecided, is_missing
from lpvstream_services.files import limits, names, variables
from lpvstream_services.files.request import NO_TIME, Request, Table

_MASTERS = {2: "an angle", 3: "a distance", 4: "an index"}  # by MDF's sync type
_OTHER_TIME = "--time NAME, or take the samples as they are with --time none."


def read_tdms(stream: BinaryIO, request: Request) -> Table:
    from nptdms import TdmsFile

    found = variables.Variables()
    with TdmsFile.open(stream) as file:
        channels = {f"{c.group_name}.{c.name}": c for group in file.groups() for c in group.channels()}
        asked = variables.asked_for(list(channels), request)
        channels = {name: c for name, c in channels.items() if name in asked or c.dtype.kind == "M"}
        limits.check(8 * sum(map(len, channels.values())), "bytes")
        clocks = _waveform_times(channels, request) if request.time is None else {}
        for name, channel in channels.items():
            values, unit = channel[:], channel.properties.get("unit_string", "")
            values = values.astype(str) if values.dtype == object else values
            found.add(name, values, unit=unit, clock=clocks.get(name))
    for column in found.columns:
        column.data = column.data.dt.tz_localize("UTC") if column.data.dtype.kind == "M" else column.data
    return variables.as_table(found, request)


def _waveform_times(channels: dict[str, Any], request: Request) -> dict[str, Column]:
    waves, epoch = {}, np.datetime64(0, "s")
    for name, channel in channels.items():
        given = channel.properties
        if step := given.get("wf_increment"):
            if not (seconds := time_names.seconds_per(unit := given.get("wf_xunit_string") or "s")):
                raise Undecided(f"the waveform {name!r} runs over {unit!r}, which is no time.", _OTHER_TIME)
            start = max((given.get("wf_start_time", epoch) - epoch) / np.timedelta64(1, "s"), 0.0)
            waves[name] = start, seconds * given.get("wf_start_offset", 0.0), seconds * step
    # LabVIEW writes an increment of 1 where it has none. The other channels are those that may be the time.
    if all(step == 1 for *_, step in waves.values()) and len(channels) > len(request.channels):
        return {}
    # Seconds since 1970 resolve a quarter of a microsecond, so fast waveforms count from their start.
    origin = min(waves.values())[0] if any(step < 1e-3 for *_, step in waves.values()) else 0.0
    return {
        name: Column.of(
            f"time of {name}", start - origin + offset + step * np.arange(len(channels[name])), unit="s"
        )
        for name, (start, offset, step) in waves.items()
    }


def read_mdf(stream: Any, request: Request) -> Table:
    from asammdf import MDF

    logging.getLogger("asammdf").setLevel(logging.CRITICAL)  # what it would log comes back as the error
    try:
        file, cause = MDF(stream), ""
    except Exception as error:
        # The half-made reader fails again when it is collected, which would print a traceback.
        hook, sys.unraisablehook, cause = sys.unraisablehook, lambda _: None, repr(error)
    if cause:
        gc.collect()
        sys.unraisablehook = hook
        raise ValueError(cause)
    with file:
        header = list(file.channels_db)
        positions = names.select(header, request, "channel")[0]
        positions += [names.single_position(n, header, "channel") for n in request.flagged if n != NO_TIME]
        return Table([_mdf_column(file, header[p], request.time is None) for p in positions])


def _mdf_column(file: Any, name: str, timed: bool) -> Column:
    places = file.channels_db[name]
    if len(places) > 1:
        raise LpvstreamError(
            f"{len(places)} channel groups have a channel {name!r}. Export only one of them."
        )
    limits.check(file.groups[places[0][0]].channel_group.cycles_nr, "rows")
    signal = file.get(name, *places[0], ignore_invalidation_bits=True, raw=True)
    if signal.samples.ndim != 1 or signal.samples.dtype.kind not in "biuf":
        raise LpvstreamError(f"channel {name!r} does not hold one number per sample.")
    master, kind = signal.master_metadata or ("", 1)
    if timed and kind in _MASTERS:
        cause = f"the master of {name!r} is {master!r}, which is {_MASTERS[kind]} and no time."
        raise Undecided(cause, _OTHER_TIME)
    values = _physical(signal.samples, signal.conversion)
    if signal.invalidation_bits is not None:
        values[np.asarray(signal.invalidation_bits, bool)] = np.nan
    clock = Column.of(f"time of {name}", signal.timestamps, unit="s") if timed else None
    return Column.of(name, values, unit=signal.unit, clock=clock)


def _physical(raw: np.ndarray, conversion: Any) -> np.ndarray:
    """A code with a text is its number, unless the text denies a value or the code is above all numbers."""
    if not conversion:
        return raw.astype(float)
    codes, which = np.unique(raw, return_inverse=True)
    meanings = np.asarray(conversion.convert(codes, as_object=True))
    if meanings.dtype.kind in "biuf":
        return meanings.astype(float)[which]
    is_text = np.array([isinstance(meaning, bytes) for meaning in meanings])
    scale = conversion.referenced_blocks.get("default_addr")
    values = np.array(scale.convert(codes) if hasattr(scale, "convert") else codes, float)
    values[~is_text] = meanings[~is_text]
    texts = [meaning.decode(errors="replace") if isinstance(meaning, bytes) else "" for meaning in meanings]
    values[[bool(text) and is_missing(text) for text in texts]] = np.nan
    if not is_text.all():
        values[codes > codes[~is_text].max()] = np.nan
    return values[which]
