"""The passes that a view makes before its rows can be read: for lags, statistics, functions and the subset."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Host
from hdfe_dask.cpu import CPU
from hdfe_dask.derived.definitions import SUBSET, Derived, reached
from hdfe_dask.derived.expressions import Fitted, fit_expression, in_types, numbers
from hdfe_dask.derived.functions import Caller, Trial
from hdfe_dask.derived.panel import Coverage, Lags, in_row_order
from hdfe_dask.derived.part import ViewPart, bucket_part, homeward, outward
from hdfe_dask.derived.pruning import Pruner
from hdfe_dask.formula.expression import Call
from hdfe_dask.formula.nodes import Node
from hdfe_dask.formula.settle import Settler, summary_of
from hdfe_dask.formula.typed import Columns, example_of, text_examples
from hdfe_dask.reduce.engine import Engine, Held
from hdfe_dask.sources.base import Part, Scan, declared_order, shard_rows

_WHOLE_BUCKET = 1 << 62


@dataclass(frozen=True)
class _Rows:
    """``opened`` makes a `ViewPart` from what is settled and an item of each of the ``inputs``."""

    opened: Callable[..., ViewPart]
    inputs: tuple[Held[Any], ...]
    limit: int


class Scanner:
    """Owns the parts of a ``scan`` of the stored columns, and all that it makes of them, until `release`.

    ``settled`` grows as columns are fitted. Expressions that are ``given`` are not fitted again.
    """

    def __init__(self, engine: Engine, scan: Scan, given: Mapping[str, Fitted]) -> None:
        self.settled: dict[str, Fitted] = {}
        self._engine, self._scan, self._given = engine, scan, given
        self._counts: Derived | None = None
        self._sizes: list[int] = []
        self._limit = shard_rows(engine, scan.rows, 8 * len(scan.schema) + 32)
        self._parts = parts = scan.parts(self._limit)
        self._owned: list[Held[Any]] = [parts]
        sizes = engine.collect("count", attrgetter("size"), parts)
        self._filled = parts.pick(np.flatnonzero(sizes))
        self._held: list[Held[pa.Table]] = []
        self._orders: dict[str, Sequence[Any] | None] = {}

    def release(self) -> None:
        self._engine.release(*self._owned)

    def field(self, column: Derived) -> pa.Field:
        own = column.origin
        return (self.settled[own.key].field if own.rule else self._scan.schema.field(own.key)).with_name(column.name)

    def is_categorical(self, column: Derived) -> bool:
        own = column.origin
        return self.settled[own.key].order is not None if own.rule else own.key in self._scan.categorical

    def order(self, column: Derived) -> Sequence[Any] | None:
        """The order of its categories; None for by value."""
        own, scan = column.origin, self._scan
        if own.rule is not None:
            return self.settled[own.key].order or None
        if own.key not in self._orders:
            found = scan.orders.get(own.key)
            if found is None and own.key in scan.categorical:
                found = declared_order(self._engine, self._parts, scan.schema.field(own.key), self._limit)
            self._orders[own.key] = found
        return self._orders[own.key]

    def fit(self, columns: Iterable[Derived], filters: bool = False) -> None:
        """Fit the columns and their inputs. ``filters`` keeps functions from the rows outside the subset."""
        for column in reached(columns):
            has_subset = not column.is_early and SUBSET in self.settled
            self._fit(column, self._rows(has_subset and (filters or column.node is not None)), self._counts)

    def count_by(self, weights: Derived) -> None:
        """From now on, statistics count each row as often as its frequency weight says."""
        self.fit([weights])
        self._counts = weights

    def take_lags(self, lags: Lags, is_strict: bool) -> list[str]:
        """Hold the lags beside the parts, and return notes."""
        engine = self._engine
        for column in reached(lags.sent):
            self._fit(column, self._rows(False), None)
        lags.check_time(self.field(lags.place.inputs[1]))
        size = shard_rows(engine, self._scan.rows, 8 * (len(lags.sent) + len(lags.shifts)) + 64)
        count = 1 if len(self._filled) == 1 else -(-self._scan.rows // size)
        rows, numbered = self._rows(False), self._own(engine.hold(range(len(self._filled))))
        send = partial(_sent, partial(outward, lags, count, rows.limit), rows.opened, dict(self.settled))
        coverages, buckets = map(self._own, self._exchange("lags", send, lags.bucket, count, numbered, *rows.inputs))
        coverage: Coverage = engine.total(coverages)
        notes, inside = lags.notes(coverage, is_strict), _Rows(bucket_part, (buckets,), _WHOLE_BUCKET)
        for column in reached(lags.wanted):
            self._fit(column, inside, None)
        back = self._task(inside, partial(homeward, lags))
        _, found = map(self._own, self._exchange("lags-back", back, _gathered, len(self._filled), buckets))
        engine.release(buckets)
        self._held.append(found)
        return notes

    def mark(self, subset: Derived) -> int:
        """Hold the subset's column beside the parts, and count its rows."""
        self.fit([subset])
        own = pa.schema(map(self.field, subset.inputs))
        pruner = Pruner.of(subset, self._scan.schema) if own.equals(self.settled[SUBSET].inputs, True) else None
        rows = self._rows(False)
        task = self._task(rows, partial(_marked, subset, pruner, rows.limit))
        self._held.append(self._own(self._engine.transform("subset", task, *rows.inputs)))
        self._sizes = self._engine.collect("subset-count", _count, self._held[-1])
        return sum(self._sizes)

    def parts(self, columns: Sequence[Derived], filters: bool) -> Held[Part]:
        """They belong to the caller."""
        rows = self._rows(filters)
        chosen = np.flatnonzero(self._sizes).tolist() if filters else range(len(self._filled))
        task = self._task(rows, partial(_finished, columns))
        return self._engine.transform("view", task, *(held.pick(chosen) for held in rows.inputs))

    def _own(self, held: Held[Any]) -> Held[Any]:
        self._owned.append(held)
        return held

    def _rows(self, in_subset: bool) -> _Rows:
        return _Rows(partial(_opened, self._scan.schema, in_subset), (self._filled, *self._held), self._limit)

    def _task(self, rows: _Rows, function: Callable[[ViewPart], Any]) -> Callable[..., Any]:
        return partial(_on_part, function, rows.opened, dict(self.settled))

    def _exchange(
        self, name: str, split: Callable[..., Any], gather: Callable[..., Any], count: int, *inputs: Held[Any]
    ) -> tuple[Held[Any], Held[Any]]:
        if len(self._filled) == 1:
            return self._engine.expand(name, partial(_in_place, split, gather), *inputs)
        return self._engine.exchange(name, split, gather, count, *inputs)

    def _fit(self, column: Derived, rows: _Rows, counts: Derived | None) -> None:
        if column.key in self.settled or not column.is_fitted:
            return
        schema, given = pa.schema(map(self.field, column.inputs)), self._given.get(column.key)
        named = {own.name: own for own in column.inputs}

        def over(name: str, function: Callable[[ViewPart], Any], **merge: Any) -> Any:
            return self._engine.reduce(name, self._task(rows, function), *rows.inputs, **merge)

        def example(name: str) -> Any:
            return example_of(over("find-text", partial(_examples, named[name], rows.limit)))

        def over_rows(node: Node, summarise: Callable[[Host, Host], Any]) -> Any:
            return over("whole-data", partial(_summary, column.inputs, schema, counts, rows.limit, node, summarise))

        if isinstance(column.rule, Call):
            caller = Caller(column.name, column.rule, given.inputs if given else schema)
            found = caller.fitted(
                over("function", partial(_trial, caller, column.inputs, rows.limit), merge=caller.merge)
            )
        elif given is None:
            columns = Columns(schema, example, lambda name: self.order(named[name]))
            found = fit_expression(column, columns, Settler(over_rows).settle)
        else:
            whole = (own.name for own in given.inputs if not pa.types.is_floating(own.type))
            has_fractions = any(pa.types.is_floating(schema.field(name).type) for name in whole)
            kind = pa.float64() if has_fractions and given.field.type == pa.int64() else given.field.type
            found = replace(given, field=given.field.with_type(kind))
        self.settled[column.key] = found


def _opened(stored: pa.Schema, in_subset: bool, settled: Mapping[str, Fitted], part: Any, *held: pa.Table) -> ViewPart:
    found = ViewPart(part, stored, part.size, settled).holding(*held)
    return found.only(found.held[SUBSET][1].to_numpy()) if in_subset else found


def _on_part(function: Callable[[ViewPart], Any], opened: Callable[..., ViewPart], *items: Any) -> Any:
    return function(opened(*items))


def _sent(send: Callable[..., Any], opened: Callable[..., ViewPart], settled: Any, number: int, *items: Any) -> Any:
    return send(opened(settled, *items), number)


def _in_place(split: Callable[..., Any], gather: Callable[..., Any], *items: Any) -> list[Any]:
    return [gather([parcel for batch in split(*items) for _, parcel in batch])]


def _gathered(parcels: list[pa.Table]) -> tuple[None, pa.Table]:
    return None, in_row_order(parcels)


def _marked(subset: Derived, pruner: Pruner | None, limit: int, part: ViewPart) -> pa.Table:
    rows = pruner.rows(part.part) if pruner else None
    rows = np.ones(part.size, bool) if rows is None else rows
    found = [table[0].to_numpy() for table in part.only(rows).tables([subset], limit)]
    rows[rows.copy()] = np.concatenate([np.empty(0, bool), *found])
    return pa.table({SUBSET: rows})


def _count(table: pa.Table) -> int:
    return int(table[SUBSET].to_numpy().sum())


def _finished(columns: Sequence[Derived], part: ViewPart) -> Part:
    used = {own.key for own in reached(columns, lambda column: column.key in part.held)}
    held = {key: own for key, own in part.held.items() if key in used}
    return replace(part, held=held, columns={column.name: column for column in columns})


def _examples(column: Derived, limit: int, part: ViewPart) -> list[Any]:
    return text_examples(table[0] for table in part.tables([column], limit))


def _trial(caller: Caller, inputs: Sequence[Derived], limit: int, part: ViewPart) -> Trial:
    return caller.trial(in_types(table, caller.inputs) for table in part.tables(inputs, limit))


def _summary(
    inputs: Sequence[Derived],
    schema: pa.Schema,
    counts: Derived | None,
    limit: int,
    node: Node,
    summarise: Callable[[Host, Host], Any],
    part: ViewPart,
) -> Any:
    weights = [replace(counts, name="\0counts")] if counts else []
    batches = (
        (
            numbers(in_types(table.select(schema.names), schema), node),
            CPU.tables.numbers(table, "\0counts") if counts else None,
        )
        for table in part.tables([*inputs, *weights], limit)
    )
    return summary_of(batches, summarise)
