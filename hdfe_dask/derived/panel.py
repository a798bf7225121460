"""Lags, as pure functions: rows go to buckets by unit, are put in order of time there, and send their lags back."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Host
from hdfe_dask.columns.clock import Clock
from hdfe_dask.columns.marks import is_text
from hdfe_dask.columns.spelling import Spelling, labels
from hdfe_dask.columns.text import composed
from hdfe_dask.cpu import CPU
from hdfe_dask.derived.definitions import PLACE, Derived, Place, Shift, reached
from hdfe_dask.errors import DataError, FormulaError
from hdfe_dask.formula.scope import PERIODS
from hdfe_dask.sources.schema import joined

PART, ROW = "\0part", "\0row"

_APART = 1 << 32  # further than any lag reaches
_FIRST_TIMES = 512


@dataclass(frozen=True)
class Coverage:
    """The first ``times`` by their number, as they are written; and the ``steps`` at which some row has another."""

    times: dict[int, str]
    steps: set[int]

    @staticmethod
    def merge(parts: list[Coverage]) -> Coverage:
        times = sorted(pair for part in parts for pair in part.times.items())
        return Coverage(dict(list(dict(times).items())[:_FIRST_TIMES]), set().union(*(part.steps for part in parts)))


@dataclass(frozen=True)
class Lags:
    """
    Attributes:
        shifts: all the lags, and ``wanted`` those that go back to the rows. The others lie inside these.
        sent: the columns that go to the buckets: the largest that have no lag in them.
    """

    place: Derived
    shifts: tuple[Derived, ...]
    wanted: tuple[Derived, ...]
    sent: tuple[Derived, ...]

    @staticmethod
    def of(columns: Iterable[Derived]) -> Lags | None:
        wanted = list(filter(_is_shift, reached(columns, _is_shift)))
        if not wanted:
            return None

        def is_sent(column: Derived) -> bool:
            return column.key != PLACE and not any(map(_is_shift, reached([column])))

        every = reached(wanted, is_sent)
        return Lags(wanted[0].inputs[1], tuple(filter(_is_shift, every)), tuple(wanted), tuple(filter(is_sent, every)))

    def parcels(self, tables: Iterable[pa.Table], part: int, count: int) -> Iterator[list[tuple[int, pa.Table]]]:
        """A part's ``sent`` columns, by key, addressed to so many buckets."""
        start = 0
        for table in tables:
            rows, start = np.arange(start, start + len(table)), start + len(table)
            table = table.append_column(PART, pa.array(np.full(len(rows), part, np.int32))).append_column(ROW, [rows])
            yield addressed(table, self._hashes(table, rows) % np.uint64(count)) if count > 1 else [(0, table)]

    def bucket(self, parcels: Sequence[pa.Table]) -> tuple[Coverage, pa.Table]:
        """The rows in order of their `PLACE`, which rises by 1 with each step of time; it is −1 where there is none."""
        table, (unit, time) = joined(parcels), self.place.inputs
        is_placed = _present(table, unit.key) & _present(table, time.key)
        placed = np.flatnonzero(is_placed)
        keys = table.select(list(dict.fromkeys([unit.key, time.key]))).take(placed)
        places, order, times = self._places(keys) if len(placed) else (placed, placed, {})
        table = table.take(np.r_[np.flatnonzero(~is_placed), placed[order]])
        places = np.r_[np.full(len(table) - len(placed), -1), places]
        steps = {_steps(own) for own in self.shifts}
        return Coverage(times, {k for k in steps if (_earlier(places, k) >= 0).any()}), table.append_column(
            PLACE, [places]
        )

    def check_time(self, field: pa.Field) -> None:
        name, step, clock = self.place.inputs[1].name, self._step, Clock.of(field)
        if is_text(field.type) or (clock and clock.is_span):
            raise DataError(f"The panel's time {name!r} must hold whole numbers, dates or periods. Convert it.")
        if clock is None and isinstance(step, str):
            raise FormulaError(
                f"time_step={step!r} needs dates, and {name!r} holds numbers. Give the step as a number, or none for 1."
            )
        if clock and not isinstance(step, str) and (clock.period is None or isinstance(step, float)):
            raise FormulaError(
                f"The panel's time {name!r} holds dates, so a lag needs their step. Pass time_step= with one of "
                f"{', '.join(map(repr, PERIODS))}."
            )

    def notes(self, coverage: Coverage, is_strict: bool) -> list[str]:
        """Where times lie further apart than the step, fixest would take another step by itself."""
        time, step, stride = self.place.inputs[1].name, self._step or 1, self._stride
        for lag in (own for own in self.shifts if is_strict and _steps(own) not in coverage.steps):
            raise DataError(
                f"No row has a value of {lag.name!r}: no unit has two rows whose {time!r} is so far apart, with "
                f"time_step={step!r}. If the times come at other intervals, as every second year, give that "
                "as time_step."
            )
        last = max(coverage.times, default=0)
        gaps = [own for at, own in coverage.times.items() if at + stride <= last and at + stride not in coverage.times]
        return [
            f"No row is one step after {time} = {own}, with time_step={step!r}, so lags into that gap are missing. If "
            "the times come at other intervals, set time_step or number them."
            for own in gaps[:1]
        ]

    @property
    def _step(self) -> str | int | float | None:
        assert isinstance(self.place.rule, Place)
        return self.place.rule.time_step

    @property
    def _stride(self) -> int:
        return self._step if isinstance(self._step, int) else 1

    def _hashes(self, table: pa.Table, rows: Host) -> Host:
        """The same for a unit however its part stores it. Rows with no unit are spread out."""
        key = self.place.inputs[0].key
        column = composed(table[key]) if is_text(table[key].type) else CPU.tables.numbers(table, key) + 0.0
        hashes = CPU.tables.hash(CPU.tables.filled(pa.table({key: column})))
        return np.where(_present(table, key), hashes, rows.astype(np.uint64))

    def _places(self, keys: pa.Table) -> tuple[Host, Host, dict[int, str]]:
        """The ascending places, the order of the rows that has them, and the first times."""
        unit, time = self.place.inputs
        units, _ = CPU.tables.factorize(CPU.tables.keys(pa.table({"unit": composed(keys[unit.key])}), ["unit"], {}))
        codes, distinct = CPU.tables.factorize(CPU.tables.keys(keys, [time.key], {}))
        distinct = keys.select([time.key]).take(_a_row_of_each(codes, len(distinct)))
        numbers = self._numbers(distinct)
        counts, phases = np.divmod(numbers, self._stride)
        _, ranks = np.unique(np.c_[phases, counts], axis=0, return_inverse=True)
        order = np.argsort(units.astype(np.int64) * len(ranks) + ranks.ravel()[codes], kind="stable")
        units, codes = units[order], codes[order]
        gaps, is_same = np.diff(counts[codes]), (np.diff(units) == 0) & (np.diff(phases[codes]) == 0)
        for at in np.flatnonzero(is_same & (gaps == 0))[:1]:
            raise self._repeated(keys.take(order[at : at + 2]))
        places = np.cumsum(np.r_[_APART, np.where(is_same & (gaps > 0) & (gaps < _APART), gaps, _APART)])
        first = np.argsort(numbers)[:_FIRST_TIMES]
        return places, order, dict(zip(numbers[first].tolist(), _written(distinct.take(first), time.key), strict=True))

    def _numbers(self, times: pa.Table) -> Host:
        """Whole numbers, of which a step is `_stride`."""
        field, step = times.schema[0], self._step
        self.check_time(field)
        if pa.types.is_integer(field.type) and not isinstance(step, (str, float)):
            return np.asarray(times[0].to_numpy()).astype(np.int64)
        clock, values = Clock.of(field), CPU.tables.numbers(times, field.name)
        if clock and isinstance(step, str):
            values = Clock(None, PERIODS[step]).counts(clock.read(times[0]))
        values = values / step if isinstance(step, float) else values
        with np.errstate(invalid="ignore"):
            is_whole = np.abs(values - np.rint(values)) <= (0.02 if isinstance(step, float) else 0)
        for at in np.flatnonzero(~is_whole | (np.abs(values) >= 2**53))[:1]:
            raise DataError(
                f"The panel's time {self.place.inputs[1].name!r} holds {_written(times.take([at]), field.name)[0]}, "
                f"which is not a whole number of steps of {step or 1}. Give their size, as in "
                "time_step=0.25, or number the times."
            )
        return np.asarray(np.rint(values), np.int64)

    def _repeated(self, pair: pa.Table) -> DataError:
        unit, time = self.place.inputs
        first, second = _written(pair, time.key)
        when = first if first == second else f"{first} and {second}, within one step of {self._step}"
        return DataError(
            f"More than one row has {unit.name} = {_written(pair, unit.key)[0]} and {time.name} = {when}, so a lag "
            "could be either. Keep one row for each unit and time, or give a panel_id that tells the rows apart."
        )


def shifted(values: pa.ChunkedArray, places: pa.ChunkedArray, steps: int) -> pa.ChunkedArray:
    """For a whole bucket."""
    found = _earlier(places.to_numpy(), steps)
    return values.take(pa.array(found, mask=found < 0))


def addressed(table: pa.Table, destinations: Host) -> list[tuple[int, pa.Table]]:
    order = np.argsort(destinations.astype(np.min_scalar_type(destinations.max())), kind="stable")
    runs = np.split(order, np.flatnonzero(np.diff(destinations[order])) + 1)
    return [(int(destinations[rows[0]]), table.take(rows)) for rows in runs]


def in_row_order(parcels: Sequence[pa.Table]) -> pa.Table:
    """The lags of one part's rows, from all the buckets."""
    table = joined(parcels)
    return table.drop_columns([ROW]).take(np.argsort(table[ROW].to_numpy()))


def _earlier(places: Host, steps: int) -> Host:
    """For each row, that which is so many steps before it; −1 if there is none."""
    found = np.minimum(np.searchsorted(places, places - steps), len(places) - 1)
    return np.where((places[found] == places - steps) & (places >= 0), found, -1)


def _a_row_of_each(codes: Host, count: int) -> Host:
    found = np.empty(count, np.int64)
    found[codes] = np.arange(len(codes))
    return found


def _present(table: pa.Table, name: str) -> Host:
    found = CPU.tables.present(table, name)
    return np.ones(len(table), bool) if found is None else found


def _written(table: pa.Table, name: str) -> list[str]:
    return labels(Spelling.of(table.schema.field(name)).values(table[name]))


def _is_shift(column: Derived) -> bool:
    return isinstance(column.rule, Shift)


def _steps(column: Derived) -> int:
    assert isinstance(column.rule, Shift)
    return column.rule.steps
