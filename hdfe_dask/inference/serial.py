"""The meat of Newey-West and Driscoll-Kraay errors: Σ (1 − l/(L + 1)) s s′ over the pairs that are l ≤ L periods apart.

Periods are the ranks of the times that the sample has.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hdfe_dask.backend import Array, Backend, Host, Key
from hdfe_dask.columns.spelling import Spelling, labels
from hdfe_dask.cpu import CPU
from hdfe_dask.cpu.tables import storage_type
from hdfe_dask.errors import DataError, FormulaError
from hdfe_dask.inference.meat import Scores, distinct_levels, grouping, occupied_levels
from hdfe_dask.inference.options import Serial
from hdfe_dask.inference.ranges import sums_in_ranges
from hdfe_dask.inference.whole_clusters import over_clusters
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.held import Held
from hdfe_dask.reduce.keyed import KeyedSums
from hdfe_dask.shard import Grouping, Shard, Tile

_YEAR_FIRST = (
    r"(?i)^(?P<year>\d{4})(?:(?:[-/_: ]?(?P<unit>[hmqstw])|[-/_: ])(?P<part>\d\d?)"
    r"(?:[-/](?P<day>\d\d?)(?:[t ](?P<hour>\d\d):(?P<minute>\d\d)(?::(?P<second>\d\d))?)?)?)?$"
)


def serial_meat(
    panel: Panel, scores: Scores, serial: Serial, is_summed: bool, natural: Callable[[], Host]
) -> tuple[Host, int, int]:
    """The meat, the number of periods T and the lag L. If it ``is_summed``, a period's scores are added first.

    The scores times ``natural()`` are those from which a single series chooses its lag.
    """
    schema, time = panel.source.bound.encoder.schema, serial.time.key
    ordinals = partial(_ordinals, schema.field(time[0]))
    if panel.model.frequency and not is_summed:
        raise FormulaError(
            "Frequency weights repeat rows, and Newey-West errors need one row for each unit and time. Use vcov='DK', "
            "or analytic weights."
        )
    if serial.unit is not None:
        return _within_units(panel, scores, serial, serial.unit.key, ordinals)
    facts, series = sums_in_ranges(panel, scores, time, ordinals, partial(_in_order, ordinals))
    periods = _enough(sum(count for count, _ in facts), serial)
    for twice in (twice for _, twice in facts if len(twice) and not is_summed):
        raise DataError(
            f"Several rows have {_spelt(schema, twice)}, and Newey-West errors of a series need one for each time. For "
            "a panel, name the unit with 'panel_id' in vcov_kwargs (--unit-id), or use vcov='DK'."
        )
    lag = serial.lag
    if lag is None:
        lag = int(periods**0.25) if is_summed else _best_lag(panel, series, natural(), periods)
    meat = _along(panel, series, partial(_bartlett, lag), lag)
    panel.engine.release(series)
    return meat, periods, lag


def _ordinals(field: pa.Field, keys: pa.Table) -> Host:
    """Numbers that are in the order of the times. Text is taken only in a form whose order is beyond doubt."""
    column = keys[0].combine_chunks()
    if pa.types.is_decimal(field.type) or pa.types.is_boolean(field.type):
        column = column.cast(pa.float64())
    if not (pa.types.is_large_string(column.type) or pa.types.is_large_binary(column.type)):
        found: Host = column.view(storage_type(column.type)).to_numpy()
        if np.isinf(found).any():
            raise DataError(f"The time {field.name!r} is infinite in some rows. Drop them with subset=.")
        return found
    parts = pc.extract_regex(column, _YEAR_FIRST)
    for odd in column.filter(parts.is_null())[:1].to_pylist():
        raise DataError(
            f"The time {field.name!r} holds text such as {odd!r}, whose order is not known. Store it as numbers or "
            "dates, or in a form such as '2019-03' or '2019Q1'. For ordered categories, store their codes."
        )
    year, units, *finer = (own.cast(pa.large_string()) for own in parts.flatten())
    if len(mixed := pc.unique(pc.utf8_upper(units)).to_pylist()) > 1:
        raise DataError(
            f"The time {field.name!r} holds periods of several kinds ({', '.join(map(repr, sorted(mixed)))}), whose "
            "order is not known. Store it as numbers or dates."
        )
    digits = (pc.utf8_lpad(own, 1, "0").cast(pa.int64()).to_numpy() for own in (year, *finer))
    return np.asarray(reduce(lambda coarse, fine: 100 * coarse + fine, digits))


def _enough(periods: int, serial: Serial) -> int:
    if periods < 2:
        raise DataError(
            f"The sample has only one value of the time {serial.time.label!r}, and these errors need at least two. "
            "Check time_id, or use vcov='hetero'."
        )
    return periods


def _spelt(schema: pa.Schema, *keys: pa.Table) -> str:
    """The first row of some keys."""
    columns = ((name, own[name][:1]) for own in keys for name in own.column_names)
    return " and ".join(f"{name} = {labels(Spelling.of(schema.field(name)).values(own))[0]}" for name, own in columns)


def _within_units(
    panel: Panel, scores: Scores, serial: Serial, unit: Key, ordinals: Callable[[pa.Table], Host]
) -> tuple[Host, int, int]:
    time, width = serial.time.key, len(scores.contrast)
    keys = distinct_levels(panel, time)
    times, firsts = np.unique(ordinals(keys), return_index=True)
    lag = int(_enough(len(times), serial) ** 0.25) if serial.lag is None else serial.lag
    rows, finish = (
        partial(_with_periods, scores, panel.local, time, ordinals, times),
        partial(_of_units, len(times), lag),
    )
    meat, repeats = over_clusters(panel, "newey-west", unit, rows, width + 1, finish)
    for own, period in repeats.found:
        raise DataError(
            f"Several rows have {_spelt(panel.source.bound.encoder.schema, own, keys.take([firsts[period]]))}, and "
            "Newey-West errors need one for each unit and time. Drop the repeats, name a finer panel_id, or use "
            "vcov='DK'."
        )
    return meat[:width, :width], len(times), lag


def _with_periods(
    scores: Scores, local: Key | None, time: Key, ordinals: Callable[[pa.Table], Host], times: Host, shard: Shard
) -> Iterator[tuple[Tile, Array]]:
    backend, xp, found = shard.backend, shard.backend.xp, grouping(shard.backend, shard.index, local, time)
    (filled, keys), periods = occupied_levels(backend, found), xp.zeros(len(found.levels))
    periods[filled] = xp.asarray(1.0 * np.searchsorted(times, ordinals(keys)))
    contrast = xp.asarray(scores.contrast)
    for tile, rows in scores.tiles(shard):
        own = backend.kernels.look_up(periods, found.codes[tile.rows])
        yield tile, backend.kernels.stamped_scores(rows, contrast, tile.layout.weights, own)


@dataclass(frozen=True)
class _Repeats:
    """A unit and a period that have several rows, if there is any."""

    found: list[tuple[pa.Table, int]]

    @staticmethod
    def merge(parts: list[_Repeats]) -> _Repeats:
        return next((own for own in parts if own.found), parts[0])


def _of_units(
    periods: int, lag: int, backend: Backend, rows: Array, units: Grouping, _: Array
) -> tuple[Host, _Repeats]:
    """The meat of rows whose last column is their period. No lag reaches from one unit to the next."""
    xp, stride, repeats = backend.xp, periods + lag, []
    places = units.codes.astype("int64") * stride + rows[:, -1].astype("int64")
    if not bool((places[1:] > places[:-1]).all()):
        order = xp.argsort(places)
        places, rows = places[order], backend.kernels.take(rows, order.astype("int32"))
        for place in backend.to_host(places[1:][places[1:] == places[:-1]][:1]).tolist():
            unit = backend.tables.take(units.levels, xp.full(1, place // stride, "int64"))
            repeats.append((backend.tables.to_arrow(unit), place % stride))
    return backend.to_host(backend.kernels.bartlett(rows, places, lag)), _Repeats(repeats)


def _in_order(ordinals: Callable[[pa.Table], Host], own: KeyedSums) -> tuple[tuple[int, pa.Table], Host]:
    """A range's number of periods and one that has several rows, if any; and its (T, K) sums."""
    times, firsts, codes = np.unique(ordinals(own.keys), return_index=True, return_inverse=True)
    sums = np.zeros((len(times), own.sums.shape[1]))
    CPU.kernels.scatter(own.sums, None, codes.astype(np.int32)[:, None], sums)
    return (len(times), own.keys.take(firsts[sums[:, -1] > 1][:1])), sums[:, :-1].copy()


def _bartlett(lag: int, series: Host) -> Host:
    return np.asarray(CPU.kernels.bartlett(series, np.arange(len(series)), lag))


@dataclass(frozen=True)
class _Stretch:
    """Of some adjacent periods: the ``total`` of ``terms`` that each span at most ``reach`` + 1, and the two ends."""

    terms: Callable[[Host], Host]
    reach: int
    total: Host
    head: Host
    tail: Host

    @staticmethod
    def of(terms: Callable[[Host], Host], reach: int, series: Host) -> _Stretch:
        return _Stretch(terms, reach, terms(series), series[:reach].copy(), series[::-1][:reach][::-1].copy())

    @staticmethod
    def merge(parts: list[_Stretch]) -> _Stretch:
        own, terms, reach = parts[0], parts[0].terms, parts[0].reach
        for later in parts[1:]:
            across = terms(np.r_[own.tail, later.head]) - terms(own.tail) - terms(later.head)
            head, tail = np.r_[own.head, later.head][:reach], np.r_[own.tail, later.tail][::-1][:reach][::-1].copy()
            own = replace(own, total=own.total + later.total + across, head=head, tail=tail)
        return own


def _along(panel: Panel, series: Held[Host], terms: Callable[[Host], Host], reach: int) -> Host:
    total: Host = panel.engine.reduce("serial", partial(_Stretch.of, terms, reach), series).total
    return total


def _best_lag(panel: Panel, series: Held[Host], natural: Host, periods: int) -> int:
    """By Newey and West (1994), for the sum of the scores once a VAR(1) is taken out, as in R's ``bwNeweyWest``."""
    before, across = _along(panel, series, partial(_autoregression, natural), 1)
    scale = np.sqrt(np.where(before.diagonal() > 0, before.diagonal(), 1.0))
    foreseen = np.linalg.lstsq(before / scale / scale[:, None], across.sum(axis=1) / scale)[0] / scale
    most = int(3 * (periods / 100) ** (2 / 9))
    found = _along(panel, series, partial(_autocovariances, natural.sum(axis=1), natural @ foreseen, most), most + 1)
    level, tilt = 2 * found.sum() - found[0], 2 * np.arange(most + 1) @ found
    return int(min(1.1447 * ((tilt / level) ** 2 * periods) ** (1 / 3), periods - 1)) if level else 0


def _autoregression(natural: Host, series: Host) -> Host:
    own = series @ natural
    return np.stack([own[:-1].T @ own[:-1], own[:-1].T @ own[1:]])


def _autocovariances(present: Host, foreseen: Host, most: int, series: Host) -> Host:
    news = series[1:] @ present - series[:-1] @ foreseen
    return np.array([news[lag:] @ news[: max(len(news) - lag, 0)] for lag in range(most + 1)])
