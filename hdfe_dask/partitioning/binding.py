"""Fits a model to its data before any shard is made: types, whole-data statistics, factor levels."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hdfe_dask.backend import Host, Key
from hdfe_dask.columns.spelling import Spelling, same_text
from hdfe_dask.columns.text import ISO_TIME, OTHER_DATE, odd_ones
from hdfe_dask.errors import DataError, FormulaError
from hdfe_dask.formula.compile import Variable
from hdfe_dask.formula.encoder import Encoder, Factor, Numeric
from hdfe_dask.formula.evaluate import Evaluator
from hdfe_dask.formula.levels import Levels
from hdfe_dask.formula.model import INTERCEPT, Model
from hdfe_dask.formula.nodes import Column, Constant, Node, apply, chosen_columns, chosen_constants, inputs
from hdfe_dask.formula.parse import Formula
from hdfe_dask.formula.products import Product, distinct_products
from hdfe_dask.formula.settle import Settler, summary_of
from hdfe_dask.formula.typed import Columns, example_of, text_examples
from hdfe_dask.formula.width import check_terms, check_width
from hdfe_dask.partitioning.catalog import Catalog
from hdfe_dask.partitioning.plan import absent_from
from hdfe_dask.reduce.engine import Engine, Held
from hdfe_dask.reduce.runtime import Runtime
from hdfe_dask.sources.base import Part, Reader, Scan, declared_order, shard_rows
from hdfe_dask.sources.schema import category_order

_HEAD_ROWS = 100_000
_KEY_BYTES = 16
_MANY_NUMBERS = 20
_SLACK = 3


@dataclass(frozen=True)
class Bound:
    """A model with the means of reading its rows."""

    catalog: Catalog
    scan: Scan
    reader: Reader
    encoder: Encoder
    products: Sequence[Product]
    successes: Mapping[str, str]
    """For each binary outcome that is text, the value that counts as 1."""

    @property
    def engine(self) -> Engine:
        return self.catalog.engine

    def parts(self, columns: Iterable[str]) -> Held[Part]:
        return self.catalog.parts(columns, self.reader.limit)

    def only(self, formulas: Sequence[Formula]) -> Bound:
        """For some of the model's formulas."""
        if len(formulas) == len(self.encoder.model.formulas):
            return self
        model = replace(self.encoder.model, formulas=tuple(formulas))
        encoder = replace(self.encoder.only(model.variables), model=model)
        return replace(self, encoder=encoder, products=distinct_products(encoder, formulas))

    def identity(self, what: Key | Node) -> str:
        """Text that is equal only for keys, or for typed expressions, with equal values."""
        return _identity(self.scan, what)

    @cached_property
    def identities(self) -> dict[str, str]:
        """By name, that of what each variable stores."""
        found = {e.variable.name: _stored_identity(self.scan, self.encoder, e) for e in self.encoder.numeric}
        for factor in self.encoder.factors:
            node = factor.variable.node
            own = self.identity(factor.key) if isinstance(node, Column) else f"{factor.key} {self.identity(node)}"
            found[factor.variable.name] = own
        return found

    def levels(self, factor: Factor, keys: pa.Table, rows: Host) -> Levels:
        """A factor's levels in the sample, given its keys by global code and the rows on each."""
        name, coding, spelling = factor.variable.name, factor.variable.coding, factor.spelling
        if factor.sort == "cells":
            columns = (Spelling.of(self.scan.schema.field(own)).values(keys[own]) for own in factor.key)
            values: list[Any] = list(zip(*columns, strict=True))
        else:
            values = spelling.values(keys[0])
        present = [code for code in range(len(values)) if rows[code]]
        order = (coding and coding.levels) or self._categories(factor.variable.node)
        rank = {same_text(spelling.parse(value)): place for place, value in enumerate(order)}
        unlisted = [values[code] for code in present if same_text(values[code]) not in rank]
        if unlisted and coding and coding.levels:
            raise DataError(
                f"{name!r} meets the value {unlisted[0]!r}, which its levels do not list. Add it, or drop those rows."
            )
        present.sort(key=lambda code: spelling.rank(values[code]) if unlisted else rank[same_text(values[code])])
        position = np.full(len(values), -1)
        position[present] = np.arange(len(present))
        return Levels([values[code] for code in present], position, spelling, keys[0].take(np.array(present, int)))

    def _categories(self, node: Node) -> list[Any]:
        """Those of the columns that it takes its values from, and then the other values that it writes out."""
        found = (_order(self.catalog, self.scan, self.reader, name) for name in chosen_columns(node))
        order = category_order([tuple(own) for own in found if own])
        return [*order, *(value for value in chosen_constants(node) if value not in order)] if order else []

    def numbers_as_text(self, factor: Factor, levels: Levels, rows: Host) -> list[str]:
        """One stray word turns a numeric column into text, and so into a factor. That gets a refusal or a note."""
        name, node = factor.variable.name, factor.variable.node
        if factor.sort != "text" or any(v.coding for v in self.encoder.model.variables if v == factor.variable):
            return []
        subject, written = f"{'Column' if factor.variable.bare else 'The term'} {name!r}", chosen_constants(node)
        is_categorical, size = self.scan.categorical.issuperset(chosen_columns(node)), len(levels.values)
        counts = {v: n for v, n in zip(levels.values, rows[levels.codes].tolist(), strict=True) if v not in written}
        odd = sorted(odd_ones(counts), key=counts.__getitem__, reverse=True)
        numbers, cure = len(counts) - len(odd), f"Convert it to numbers, or write C({name}) if it holds categories."
        dates = [value for value in odd if isinstance(value, str) and re.match(f"{ISO_TIME}|{OTHER_DATE}", value)]
        if 2 * len(dates) > len(counts) > 2:
            return [
                f"{subject} holds dates as text, such as {dates[0]!r}, and so is a factor of {size:,} "
                f"levels. For a trend, store it as dates; for dummies, write C({name})."
            ]
        if numbers <= len(odd) and numbers < _MANY_NUMBERS:
            return []
        is_spoilt = numbers >= max(_MANY_NUMBERS, len(odd)) or 2 * sum(map(counts.__getitem__, odd)) < sum(
            counts.values()
        )
        if odd and numbers > len(odd) and is_spoilt and not is_categorical:
            raise DataError(f"{subject} holds mostly numbers, but also text such as {odd[0]!r}. {cure}")
        if not odd and is_categorical and numbers < _MANY_NUMBERS:
            return []
        cause = f"numbers and text such as {odd[0]!r}" if odd else f"numbers as text, such as {list(counts)[-1]!r}"
        return [f"{subject} holds {cause}, and so is a factor of {size:,} levels. {cure}"]


def bind(runtime: Runtime, catalog: Catalog, model: Model, row_bytes: int = 0, limit: int | None = None) -> Bound:
    """Shards are sized for rows of at least ``row_bytes``, or have ``limit`` rows if that is not far too many."""
    engine, scan = runtime.engine, catalog.describe()
    engine.tracker.rows = scan.rows
    if not scan.rows:
        raise DataError("There are no rows in the data. Check the path, or the filter that made the table.")
    own = 8 * max(len(model.variables), len(scan.schema) - len(model.key_columns))
    best = shard_rows(engine, scan.rows, max(row_bytes, own + _KEY_BYTES * (len(model.effects) + len(model.clusters))))
    limits = filter(None, [limit, *(key[-1] for key in engine.memo.keys("limit", catalog.place))])
    limit = next((limit for limit in limits if limit <= _SLACK * best), best)
    reader = Reader(runtime.backend, scan.schema, engine.memo.put(("limit", catalog.place, limit), limit))
    # Statistics and the outcome's values are those of the subset, even where that is a mask on all rows.
    sample = catalog if catalog.view.filters else Catalog(engine, replace(catalog.view, filters=True), catalog.needs)

    def example(name: str) -> Any:
        return example_of(
            engine.reduce("find-text", partial(_texts, reader.on_host(), name), catalog.parts([name], limit))
        )

    def over_rows(node: Node, summarise: Callable[[Host, Host], Any]) -> Any:
        columns = list(dict.fromkeys([*inputs(node), *counts])) or scan.schema.names[:1]
        task = partial(_summary, reader.on_host(), node, model.weights if counts else None, summarise)
        return engine.reduce("whole-data", task, sample.parts(columns, limit))

    def settle(node: Node, name: str) -> Node:
        key = "settled", sample.place, _identity(scan, node), _identity(scan, counts)
        return engine.memo.get(key, partial(settler.settle, node, name))

    def success(name: str) -> str:
        return sample.about(name, "success", partial(_success, sample, scan, reader, name))

    counts, settler = (model.weights,) if model.weights and model.frequency else (), Settler(over_rows)
    texts = {field.name for field in scan.schema if field.type == pa.large_string() and model.has_successes}
    columns = {f.outcome.name: f.outcome.node.name for f in model.formulas if isinstance(f.outcome.node, Column)}
    successes = {name: success(own) for name, own in columns.items() if own in texts}
    coded = {
        name: Variable(name, apply("equal", Column(columns[name]), Constant(value)))
        for name, value in successes.items()
    }
    truths = {field.name for field in scan.schema if field.type == pa.bool_() and model.has_successes}
    successes |= {name: "True" for name, own in columns.items() if own in truths}
    formulas = (replace(f, outcome=coded.get(f.outcome.name, f.outcome)) for f in model.formulas)
    model = replace(model, formulas=tuple(formulas))
    typed = Columns(scan.schema, example, partial(_order, catalog, scan, reader))
    encoder = Encoder.bind(model, typed, scan.categorical, runtime.precision)
    for name in (f.key[0] for f in encoder.factors if f.variable.bare and f.key[0] in scan.padded):
        raise DataError(
            f"Column {name!r} holds mostly numbers, but is kept as text here for values such as {example(name)!r}. "
            f"Write C({name}) if it holds categories, or store a plain numeric copy under another name."
        )
    check_terms(encoder, {})
    encoder, levels = _from_first_rows(catalog, scan, reader, encoder.settled(settle))
    try:
        check_terms(encoder, levels)
        check_width(encoder, products := distinct_products(encoder, model.formulas), levels)
    except FormulaError as error:
        widest = max(encoder.factors, key=lambda factor: levels[factor.variable.name], default=None)
        if widest is None or not widest.variable.bare or widest.sort != "text":
            raise
        raise FormulaError(f"{error} One of its values is {example(widest.key[0])!r}.") from None
    return Bound(catalog, scan, reader, encoder, products, successes)


def _identity(scan: Scan, what: Key | Node) -> str:
    fields = map(scan.schema.field, what if isinstance(what, tuple) else inputs(what))
    return repr((what, [(scan.meanings.get(field.name), str(field.type), field.metadata) for field in fields]))


def _stored_identity(scan: Scan, encoder: Encoder, entry: Numeric) -> str:
    is_shifted = encoder.dtype == np.float32 and entry.variable not in _unshifted(encoder.model)
    return f"{encoder.dtype.__name__} {is_shifted} {_identity(scan, entry.variable.node)}"


def _unshifted(model: Model) -> list[Variable]:
    """Under a likelihood, a zero of the outcome must stay exactly zero."""
    return [INTERCEPT, *(formula.outcome for formula in model.formulas if model.support)]


def _from_first_rows(catalog: Catalog, scan: Scan, reader: Reader, encoder: Encoder) -> tuple[Encoder, dict[str, int]]:
    """The encoder with its origin, and how many levels each factor has at least. A column keeps its first origin."""
    engine, levels = catalog.engine, {factor.variable.name: 0 for factor in encoder.factors}
    shifted = [
        e for e in encoder.numeric if encoder.dtype == np.float32 and e.variable not in _unshifted(encoder.model)
    ]
    keys = [("origin", catalog.place, _stored_identity(scan, encoder, entry)) for entry in shifted]
    typical = origin = np.zeros(encoder.width)
    if (encoder.factors and catalog.has_scanned) or any(engine.memo.find(key) is None for key in keys):
        coded = (name for factor in encoder.factors for name in inputs(factor.variable.node))
        names = scan.schema.names if shifted else list(dict.fromkeys(coded))
        head, first = replace(reader, limit=min(reader.limit, _HEAD_ROWS)), catalog.parts(names, reader.limit).pick([0])
        ((levels, typical),) = engine.collect("head", partial(_head, head, encoder, names, bool(shifted)), first)
    for entry, key in zip(shifted, keys, strict=True):
        own = slice(entry.start, entry.start + len(entry.labels))
        origin[own] = engine.memo.get(key, typical[own].copy)
    return replace(encoder, origin=origin), levels


def _order(catalog: Catalog, scan: Scan, reader: Reader, name: str) -> Sequence[Any] | None:
    """A column's categories in their declared order; None to sort by value."""
    if name in scan.orders or name not in scan.categorical:
        return scan.orders.get(name)
    field, limit = scan.schema.field(name), reader.limit
    return catalog.about(
        name, "order", lambda: declared_order(catalog.engine, catalog.parts([name], limit), field, limit)
    )


def _success(catalog: Catalog, scan: Scan, reader: Reader, name: str) -> str:
    """The second of a text column's two values, in the order of its categories or else of the alphabet."""
    task, parts = partial(_few_values, reader.on_host(), name), catalog.parts([name], reader.limit)
    values = sorted(set(catalog.engine.reduce("outcome-values", task, parts)))
    values.sort(key=lambda value: value.casefold())
    if len(values) != 2:
        raise DataError(
            f"The outcome {name!r} must have two values, but it has {', '.join(map(repr, values[:4])) or 'none'}. "
            f"Say which is a success, as in I({name} == {(values or ['yes'])[-1]!r}) ~ x."
        )
    order = _order(catalog, scan, reader, name)
    return str([value for value in order or values if value in values][-1])


def _few_values(reader: Reader, name: str, part: Part) -> list[str]:
    found = {
        value for table in reader.batches(part, [name]) for value in pc.unique(table[0]).drop_null()[:3].to_pylist()
    }
    return sorted(found)[:3]


def _summary(reader: Reader, node: Node, counts: str | None, summarise: Callable[[Host, Host], Any], part: Part) -> Any:
    """Each row stands for as many as its frequency weight in the column ``counts``."""
    backend, columns = reader.backend, list(dict.fromkeys([*inputs(node), *filter(None, [counts])]))
    batches = (
        (Evaluator(backend, table).columns(node)[0], None if counts is None else backend.tables.numbers(table, counts))
        for table in reader.batches(part, columns or reader.schema.names[:1])
    )
    return summary_of(batches, summarise)


def _head(reader: Reader, encoder: Encoder, names: list[str], shifts: bool, part: Part) -> tuple[dict[str, int], Host]:
    """From the first rows: how many levels each factor has at least, and a typical value of each column.

    float32 storage keeps the differences from that value, so that a large mean costs no digits.
    """
    reader = reader.nearest(part, names)
    backend, tables, origin = reader.backend, reader.backend.tables, np.zeros(encoder.width)
    levels = {factor.variable.name: 0 for factor in encoder.factors}
    for table in reader.batches(part, names):
        keys = encoder.keys(backend, table, [])
        for factor in encoder.factors:
            key = tables.select(keys, factor.key)
            absent = absent_from(backend, key, factor.key)
            key = key if absent is None else tables.take(key, backend.xp.flatnonzero(~absent))
            levels[factor.variable.name] = len(tables.factorize(key)[1])
        for at, column in enumerate(encoder.numeric_columns(backend, table) if shifts else []):
            finite = backend.xp.sort(column[backend.xp.isfinite(column)])
            origin[at] = float(finite[len(finite) // 2]) if len(finite) else 0.0
        break
    return levels, origin


def _texts(reader: Reader, name: str, part: Part) -> list[Any]:
    return text_examples(table[name] for table in reader.batches(part, [name]))
