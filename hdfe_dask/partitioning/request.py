"""Which columns one read stores, and what it makes of each batch. A row that lacks a value is marked, and stays."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from hdfe_dask.backend import Array, Backend, Key, Table
from hdfe_dask.derived.view import SUBSET
from hdfe_dask.formula.encoder import Encoder, Numeric
from hdfe_dask.formula.nodes import inputs
from hdfe_dask.partitioning.binding import Bound
from hdfe_dask.partitioning.plan import absent_from


@dataclass(frozen=True)
class Rows:
    """A batch, ready to be partitioned. The mappings are by identity, and ``absent`` lacks what is complete."""

    size: int
    values: Array | None
    keys: Table
    weights: Mapping[str, Array]
    absent: Mapping[str, Array]

    def take(self, backend: Backend, rows: Array) -> Rows:
        values = None if self.values is None else backend.kernels.take(self.values, rows)
        weights, absent = ({name: own[rows] for name, own in part.items()} for part in (self.weights, self.absent))
        return Rows(len(rows), values, backend.tables.take(self.keys, rows), weights, absent)


@dataclass(frozen=True)
class Request:
    """Each mapping is by the identity of what is stored.

    Attributes:
        encoder: has just the numbers and the factors that are asked for.
        numbers: the name of each numeric variable.
        keys: those to be coded, the factors' among them.
        weights: columns that are kept in float64, apart from the other numbers.
        subsets: the column that marks the subset. Rows outside it count as absent.
    """

    encoder: Encoder
    numbers: Mapping[str, str]
    keys: Mapping[str, Key]
    weights: Mapping[str, str]
    subsets: Mapping[str, str]

    @staticmethod
    def of(bound: Bound) -> Request:
        """All that a model needs."""
        encoder, model, named = bound.encoder, bound.encoder.model, bound.identities

        def columns(use: str, *names: str | None) -> dict[str, str]:
            return {f"{use} {bound.identity((name,))}": name for name in names if name is not None}

        numbers = {named[entry.variable.name]: entry.variable.name for entry in encoder.numeric}
        keys = {bound.identity(key): key for key in model.needed_keys}
        keys |= {named[factor.variable.name]: factor.key for factor in encoder.factors}
        subset = SUBSET if SUBSET in bound.scan.schema.names else None
        others = columns("weights", model.weights), columns("subset", subset)
        return Request(encoder, numbers, keys, *others).without(())

    @property
    def identities(self) -> frozenset[str]:
        return frozenset([*self.numbers, *self.keys, *self.weights, *self.subsets])

    @property
    def entries(self) -> dict[str, Numeric]:
        named = {entry.variable.name: entry for entry in self.encoder.numeric}
        return {identity: named[name] for identity, name in self.numbers.items()}

    @property
    def columns(self) -> list[str]:
        """Those of the source that it reads: at least one, for the number of rows."""
        variables = [*(own.variable for own in self.encoder.numeric), *(own.variable for own in self.encoder.factors)]
        names = [*(name for variable in variables for name in inputs(variable.node)), *self._plain_keys]
        names += [*self.weights.values(), *self.subsets.values()]
        return list(dict.fromkeys(names)) or self.encoder.schema.names[:1]

    def without(self, known: Collection[str]) -> Request:
        numbers, weights, subsets = (
            {identity: name for identity, name in part.items() if identity not in known}
            for part in (self.numbers, self.weights, self.subsets)
        )
        keys = {identity: key for identity, key in self.keys.items() if identity not in known}
        variables = {entry.variable for entry in self.encoder.numeric if entry.variable.name in numbers.values()}
        variables |= {factor.variable for factor in self.encoder.factors if factor.key in keys.values()}
        return Request(self.encoder.only(variables), numbers, keys, weights, subsets)

    def encode(self, backend: Backend, table: Table) -> Rows:
        xp, tables = backend.xp, backend.tables
        values, absent = self._packed(backend, table)
        keys = self.encoder.keys(backend, table, self._plain_keys)
        gaps = {identity: absent_from(backend, keys, key) for identity, key in self.keys.items()}
        keys = keys if all(own is None for own in gaps.values()) else tables.filled(keys)
        weights = {identity: tables.numbers(table, name) for identity, name in self.weights.items()}
        gaps |= {identity: ~xp.isfinite(own) for identity, own in weights.items()}
        gaps |= {identity: tables.numbers(table, name) != 1 for identity, name in self.subsets.items()}
        absent |= {identity: own for identity, own in gaps.items() if own is not None and bool(own.any())}
        return Rows(len(table), values, keys, weights, absent)

    @property
    def _plain_keys(self) -> list[str]:
        factors = {factor.key for factor in self.encoder.factors}
        return list(dict.fromkeys(name for key in self.keys.values() if key not in factors for name in key))

    def _packed(self, backend: Backend, table: Table) -> tuple[Array | None, dict[str, Array]]:
        if not self.numbers:
            return None, {}
        columns = self.encoder.numeric_columns(backend, table)
        values, complete = backend.kernels.pack(columns, self.encoder.origin, self.encoder.dtype)
        absent: dict[str, Array] = {}
        for identity, entry in {} if bool(complete.all()) else self.entries.items():
            finite = backend.xp.isfinite(columns[entry.start])
            for column in columns[entry.start + 1 : entry.start + len(entry.labels)]:
                finite &= backend.xp.isfinite(column)
            absent |= {} if bool(finite.all()) else {identity: ~finite}
        return values, absent
