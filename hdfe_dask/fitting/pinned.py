"""Holds a lazy table or a query whole, since it may give other rows, or another order, each time it runs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import pyarrow as pa

from hdfe_dask.errors import DataError
from hdfe_dask.reduce.engine import Engine
from hdfe_dask.sources.base import Needs, Scan, Source

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Pinned(Source):
    source: Source

    def names(self, engine: Engine, some: Sequence[str]) -> list[str]:
        return self.source.names(engine, some)

    def readable(self, engine: Engine, some: Sequence[str]) -> list[str]:
        return self.source.readable(engine, some)

    def scan(self, engine: Engine, needs: Needs) -> Scan:
        needs.check(names := self.readable(engine, ()), "the table")
        scan, faults = engine.memo.get("pinned", lambda: self._whole(engine, names))
        for name in (name for name in needs.columns if name in faults):
            raise DataError(faults[name])
        return replace(scan, schema=pa.schema(map(scan.schema.field, needs.columns)))

    def _whole(self, engine: Engine, names: Sequence[str]) -> tuple[Scan, Mapping[str, str]]:
        scan, faults = all_but_refused(names, lambda needs: self.source.scan(engine, needs))
        engine.memo.keep(scan.parts(scan.rows))
        return scan, faults


def all_but_refused(names: Sequence[str], read: Callable[[Needs], T]) -> tuple[T, dict[str, str]]:
    """``read`` of all the columns but those that it refuses by name, and why it refuses each of these."""
    faults: dict[str, str] = {}
    while True:
        left = tuple(name for name in dict.fromkeys(names) if name not in faults)
        try:
            return read(Needs(left, frozenset(), frozenset(left))), faults
        except DataError as error:
            refused = {str(error).index(repr(name)): name for name in left if repr(name) in str(error)}
            if not refused or len(left) == 1:
                raise
            faults[refused[min(refused)]] = str(error)
