"""A source seen through a scope: with the columns that its names stand for, and only the rows of its subset."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache

import pyarrow as pa

from hdfe_dask.derived.definitions import SUBSET as SUBSET
from hdfe_dask.derived.definitions import Definer, Derived, reached, stored_needs
from hdfe_dask.derived.expressions import Fitted
from hdfe_dask.derived.panel import Lags
from hdfe_dask.derived.pruning import Pruner
from hdfe_dask.derived.scanning import Scanner
from hdfe_dask.errors import DataError, FormulaError
from hdfe_dask.formula.nodes import Constant
from hdfe_dask.formula.scope import Scope
from hdfe_dask.reduce.engine import Engine
from hdfe_dask.sources.base import Needs, Scan, Source
from hdfe_dask.sources.copies import digest

Names = Callable[[Sequence[str]], Collection[str]]
"""Gives the names in the data, from some that may be among them."""

_EVERY_ROW = "\0every row"
_TRUE = Fitted(pa.schema([]), pa.field(SUBSET, pa.bool_()), Constant(True))


@dataclass(frozen=True, eq=False)
class View(Source):
    """A name that is no column of ``source`` but reads as an expression is computed.

    Attributes:
        filters: whether the rows outside the subset are left out. Either way `SUBSET` can be asked for.
        settled: a fit's `Scan.settled`, so that these rows get the fit's statistics and not their own.
        frequency: frequency weights, by which those statistics count rows.
    """

    source: Source
    scope: Scope
    filters: bool = True
    _: KW_ONLY
    settled: Mapping[str, Fitted] | None = None
    frequency: str | None = None

    def scan(self, engine: Engine, needs: Needs) -> Scan:
        """Unless it is the source's own, its parts are made once, and are the caller's to release."""
        definer = self.definer(lambda some: self.source.readable(engine, some), needs.columns)
        columns, given = self.columns(definer, needs.columns), self.given
        filters = self.filters and self.scope.subset is not None
        if not filters and all(column.key == column.name and column.rule is None for column in columns):
            return self.source.scan(engine, needs)

        def open_statistics(roots: list[Derived]) -> list[Derived]:
            return [own for own in reached(roots) if own.has_statistic and own.key not in given]

        is_used = filters or SUBSET in needs.columns or any(not own.is_early for own in open_statistics(columns))
        subsets = [definer.subset()] if is_used and self.scope.subset is not None else []
        is_counted = self.frequency is not None and bool(open_statistics([*columns, *subsets]))
        counts = [definer.column(self.frequency or "", is_early=True)] if is_counted else []
        scan = self.source.scan(engine, stored_needs(needs, columns, [*subsets, *counts]))
        if not scan.rows:
            raise DataError("There are no rows in the data. Check the path, or the filter that made the table.")
        scanner, notes, rows = Scanner(engine, scan, given), list(scan.notes), scan.rows
        try:
            if lags := Lags.of([*columns, *subsets, *counts]):
                notes += scanner.take_lags(lags, is_strict=self.settled is None)
            for column in counts:
                scanner.count_by(column)
            for subset in subsets:
                if not (rows := scanner.mark(subset)) and (filters or self.settled is None):
                    raise DataError(
                        f"No row is in the subset {subset.name!r}, of {scan.rows:,}. Check its values and their "
                        "spelling; a row for which it is missing is left out."
                    )
            scanner.fit(columns, filters)
            made = [column for column in columns if column.key != column.name or column.rule is not None]
            orders = {own.name: order for own in made if (order := scanner.order(own)) is not None}
            parts, settled = scanner.parts(columns, filters), scanner.settled
        finally:
            scanner.release()
        return Scan(
            schema=pa.schema(map(scanner.field, columns)),
            rows=rows if filters else scan.rows,
            parts=lambda limit: parts,
            categorical=frozenset(column.name for column in columns if scanner.is_categorical(column)),
            notes=tuple(dict.fromkeys([*notes, *(note for own in settled.values() for note in own.notes)])),
            orders={name: own for name, own in scan.orders.items() if name in needs.columns} | orders,
            padded=frozenset(column.name for column in columns if column.origin.key in scan.padded),
            is_held=True,
            excluded=scan.excluded + (scan.rows - rows) * filters,
            meanings={column.name: _meaning(column, settled, lambda own: None) for column in made},
            settled=settled,
        )

    @property
    def given(self) -> Mapping[str, Fitted]:
        """The columns that need no look at the rows."""
        return {_EVERY_ROW: _TRUE, **(self.settled or {})}

    def definer(self, names: Names, wanted: Sequence[str]) -> Definer:
        """``names`` is called once at most."""
        texts = [*wanted, self.scope.subset or "", *(self.scope.panel_id or ())]
        words = (quoted or word for text in texts for quoted, word in re.findall(r"`([^`]*)`|(\w+)", text))
        some = list(dict.fromkeys([*wanted, *words]))
        return Definer(self.scope, cache(lambda: names(some)))

    def columns(self, definer: Definer, names: Sequence[str]) -> list[Derived]:
        found = {name: definer.column(name) for name in names if name != SUBSET}
        if SUBSET in names and self.scope.subset is not None:
            found[SUBSET] = replace(definer.subset(), name=SUBSET)
        elif SUBSET in names:
            first = reached(found.values())[0].key if found else next(iter(definer.stored()))
            found[SUBSET] = Derived(SUBSET, _EVERY_ROW, _TRUE.node, (Derived(first, first),))
        return [found[name] for name in names]

    def signature(self, name: str) -> str:
        """Equal for two views of one source only if they give the same column under this name. It reads nothing."""
        if name.isidentifier() and name not in self.scope.context:
            return name
        definer, settled = Definer(self.scope, tuple), self.given

        def subset() -> str:
            return "" if self.scope.subset is None else _meaning(definer.subset(), settled, statistics)

        def statistics(column: Derived) -> object:
            is_counted = self.frequency is not None and self.frequency != name
            counts = replace(self, frequency=None).signature(self.frequency or "") if is_counted else self.frequency
            return counts, column.is_early or subset()

        try:
            return f"{SUBSET} {subset()}" if name == SUBSET else _meaning(definer.column(name), settled, statistics)
        except FormulaError:  # it can only be, or be made from, a stored column with an odd name
            return digest(repr((name, self.scope, self.settled, self.frequency)).encode())

    def skips(self, engine: Engine) -> bool:
        """Whether folders and footers show that the subset has no row in some file or row group."""
        if self.scope.subset is None or not self.source.has_bounds:
            return False
        subset = self.definer(lambda some: self.source.readable(engine, some), ()).subset()
        scan = self.source.scan(engine, stored_needs(Needs((), frozenset(), frozenset()), [], [subset]))
        parts = scan.parts(scan.rows // engine.capacity.threads + 1)
        try:
            return any(engine.collect("bounds", Pruner.of(subset, scan.schema).skips, parts))
        finally:
            engine.release(parts)

    def names(self, engine: Engine, some: Sequence[str]) -> list[str]:
        return self.source.names(engine, some)

    def readable(self, engine: Engine, some: Sequence[str]) -> list[str]:
        return self.source.readable(engine, some)

    def changed(self) -> bool:
        return self.source.changed()

    @property
    def portable(self) -> bool:
        return self.source.portable

    @property
    def repeatable(self) -> bool:
        return self.source.repeatable

    def snapshot(self) -> Source:
        return replace(self, source=self.source.snapshot())


def _meaning(column: Derived, settled: Mapping[str, Fitted], statistics: Callable[[Derived], object]) -> str:
    """A digest of all that decides its values. ``statistics`` says what decides those that are not settled."""
    if column.rule is None and column.key == column.name:
        return column.key
    fitted = settled.get(column.key)
    state = (
        (fitted.node, [(own, own.metadata) for own in fitted.inputs])
        if fitted
        else column.has_statistic and statistics(column)
    )
    inputs = [_meaning(own, settled, statistics) for own in column.inputs]
    return digest(repr((column.name, column.rule or column.key, state, inputs)).encode())
