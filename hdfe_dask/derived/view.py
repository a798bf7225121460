"""A source seen through a scope."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from hdfe_dask.formula.scope import Scope
from hdfe_dask.reduce.engine import Engine
from hdfe_dask.sources.base import Needs, Scan, Source

SUBSET = "\0subset"


@dataclass(frozen=True, eq=False)
class View(Source):
    source: Source
    scope: Scope
    filters: bool = True
    settled: Mapping[str, Any] | None = field(default=None, kw_only=True)
    frequency: str | None = field(default=None, kw_only=True)

    def scan(self, engine: Engine, needs: Needs) -> Scan:
        assert self.scope.subset is None
        return self.source.scan(engine, needs)

    def signature(self, name: str) -> str:
        return name if name.isidentifier() else repr((name, self.scope))

    def skips(self, engine: Engine) -> bool:
        return False

    def names(self, engine: Engine, some: Sequence[str]) -> list[str]:
        return self.source.names(engine, some)

    def changed(self) -> bool:
        return self.source.changed()

    @property
    def portable(self) -> bool:
        return self.source.portable

    @property
    def repeatable(self) -> bool:
        return self.source.repeatable
