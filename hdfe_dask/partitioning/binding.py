"""Fits a model to its data before any shard is made: types, whole-data statistics, factor levels."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hdfe_dask.backend import Host
from hdfe_dask.columns.marks import marked, marks
from hdfe_dask.columns.spelling import same_text
from hdfe_dask.columns.text import ISO_TIME, OTHER_DATE, odd_ones
from hdfe_dask.errors import DataError, FormulaError
from hdfe_dask.formula.compile import Variable
from hdfe_dask.formula.design import Levels
from hdfe_dask.formula.encoder import Encoder, Factor
from hdfe_dask.formula.evaluate import Evaluator
from hdfe_dask.formula.model import Model
from hdfe_dask.formula.nodes import Column, Constant, Node, apply, chosen_columns, chosen_constants, inputs
from hdfe_dask.formula.products import Product, distinct_products
from hdfe_dask.formula.settle import Settler
from hdfe_dask.formula.typed import Columns
from hdfe_dask.formula.width import check_terms, check_width
from hdfe_dask.partitioning.plan import shard_rows
from hdfe_dask.reduce.engine import Engine, Held
from hdfe_dask.reduce.runtime import Runtime
from hdfe_dask.reduce.summaries import merge_all
from hdfe_dask.sources.base import Needs, Part, Reader, Scan, Source, declared_order
from hdfe_dask.sources.schema import category_order

_HEAD_ROWS = 100_000
_KEY_BYTES = 16
_MANY_NUMBERS = 20


@dataclass(frozen=True)
class Bound:
    """A model with the means of reading its rows."""

    engine: Engine
    scan: Scan
    reader: Reader
    parts: Held[Part]
    encoder: Encoder
    products: Sequence[Product]
    successes: Mapping[str, str]
    """For each binary outcome that is text, the value that counts as 1."""

    def levels(self, factor: Factor, keys: pa.Table, rows: Host) -> Levels:
        """A factor's levels in the sample, given its keys by global code and the rows on each."""
        name, coding, spelling = factor.variable.name, factor.variable.coding, factor.spelling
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
        found = (_order(self.engine, self.scan, self.parts, self.reader, name) for name in chosen_columns(node))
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


def bind(runtime: Runtime, source: Source, model: Model, composed: Mapping[str, str] | None = None) -> Bound:
    """``composed`` has the keys that are written in two Unicode forms, each with an example."""
    engine, needs = runtime.engine, Needs(*model.usage())
    scan = _with_one_form(source.scan(engine, needs), needs, composed or {})
    engine.tracker.rows = scan.rows
    if not scan.rows:
        raise DataError("There are no rows in the data. Check the path, or the filter that made the table.")
    row_bytes = 8 * max(len(model.variables), len(scan.schema) - len(model.key_columns))
    row_bytes += _KEY_BYTES * (len(model.effects) + len(model.clusters))
    reader = Reader(runtime.backend, scan.schema, shard_rows(engine, scan.rows, row_bytes))
    parts = scan.parts(reader.limit)

    def example(name: str) -> Any:
        found = engine.reduce("find-text", partial(_texts, reader.on_host(), name), parts)
        return max(found, key=lambda text: odd_ones([text]) != [], default="")

    def over_rows(node: Node, summarise: Callable[[Host, Host], Any]) -> Any:
        counts = model.weights if model.frequency else None
        return engine.reduce("whole-data", partial(_summary, reader.on_host(), node, counts, summarise), parts)

    texts = {field.name for field in scan.schema if field.type == pa.large_string() and model.support == "binary"}
    columns = {f.outcome.name: f.outcome.node.name for f in model.formulas if isinstance(f.outcome.node, Column)}
    successes = {name: _success(engine, scan, reader, parts, own) for name, own in columns.items() if own in texts}
    coded = {
        name: Variable(name, apply("equal", Column(columns[name]), Constant(value)))
        for name, value in successes.items()
    }
    truths = {field.name for field in scan.schema if field.type == pa.bool_() and model.support == "binary"}
    successes |= {name: "True" for name, own in columns.items() if own in truths}
    formulas = (replace(f, outcome=coded.get(f.outcome.name, f.outcome)) for f in model.formulas)
    model = replace(model, formulas=tuple(formulas))
    typed = Columns(scan.schema, example, cache(partial(_order, engine, scan, parts, reader)))
    encoder = Encoder.bind(model, typed, scan.categorical, runtime.precision)
    for name in (f.key[0] for f in encoder.factors if f.variable.bare and f.key[0] in scan.padded):
        raise DataError(
            f"Column {name!r} holds mostly numbers, but is kept as text here for values such as {example(name)!r}. "
            f"Write C({name}) if it holds categories, or store a plain numeric copy under another name."
        )
    check_terms(encoder, {})
    encoder = encoder.settled(Settler(over_rows).settle)
    levels: dict[str, int] = {}
    if encoder.factors or encoder.dtype == np.float32:
        head = replace(reader, limit=min(reader.limit, _HEAD_ROWS))
        ((levels, origin),) = engine.collect("head", partial(_head, head, encoder), parts.pick([0]))
        encoder = replace(encoder, origin=origin)
    try:
        check_terms(encoder, levels)
        check_width(encoder, products := distinct_products(encoder, model.formulas), levels)
    except FormulaError as error:
        widest = max(encoder.factors, key=lambda factor: levels[factor.variable.name], default=None)
        if widest is None or not widest.variable.bare or widest.sort != "text":
            raise
        raise FormulaError(f"{error} One of its values is {example(widest.key[0])!r}.") from None
    return Bound(engine, scan, reader, parts, encoder, products, successes)


def _with_one_form(scan: Scan, needs: Needs, composed: Mapping[str, str]) -> Scan:
    """Marks the keys that must be brought to one form as they are read, and says so."""
    fields, notes = [], list(scan.notes)
    for field in scan.schema:
        if field.name in composed:
            field = marked(field, composed="")
            notes.append(
                f"Column {field.name!r} writes accents in two Unicode forms, as in {composed[field.name]!r}. Values "
                "that differ only in that were taken as one."
            )
        elif "mixed" in marks(field) and field.name in needs.labels:
            field = marked(field, narrowed="")
            notes.append(
                f"Column {field.name!r} is {marks(field)['mixed']}. Fractions that agree in the narrower type were "
                "taken as one level."
            )
        fields.append(field)
    return replace(scan, schema=pa.schema(fields), notes=tuple(notes))


def _order(engine: Engine, scan: Scan, parts: Held[Part], reader: Reader, name: str) -> Sequence[Any] | None:
    """A column's categories in their declared order; None to sort by value."""
    if name in scan.orders:
        return scan.orders[name]
    return declared_order(engine, parts, scan.schema.field(name), reader.limit) if name in scan.categorical else None


def _success(engine: Engine, scan: Scan, reader: Reader, parts: Held[Part], name: str) -> str:
    """The second of a text column's two values, in the order of its categories or else of the alphabet."""
    values = sorted(set(engine.reduce("outcome-values", partial(_few_values, reader.on_host(), name), parts)))
    values.sort(key=lambda value: value.casefold())
    if len(values) != 2:
        raise DataError(
            f"The outcome {name!r} must have two values, but it has {', '.join(map(repr, values[:4])) or 'none'}. "
            f"Say which is a success, as in I({name} == {(values or ['yes'])[-1]!r}) ~ x."
        )
    order = _order(engine, scan, parts, reader, name)
    return str([value for value in order or values if value in values][-1])


def _few_values(reader: Reader, name: str, part: Part) -> list[str]:
    found = {
        value for table in reader.batches(part, [name]) for value in pc.unique(table[0]).drop_null()[:3].to_pylist()
    }
    return sorted(found)[:3]


def _summary(reader: Reader, node: Node, counts: str | None, summarise: Callable[[Host, Host], Any], part: Part) -> Any:
    """Each row stands for as many as its frequency weight in the column ``counts``."""
    found, columns = [summarise(np.empty(0), np.empty(0))], dict.fromkeys([*inputs(node), *filter(None, [counts])])
    for table in reader.batches(part, list(columns) or reader.schema.names[:1]):
        values = Evaluator(reader.backend, table).columns(node)[0]
        rows = np.ones(len(values)) if counts is None else reader.backend.tables.numbers(table, counts)
        kept = np.isfinite(values) & np.isfinite(rows) & (rows > 0)
        found = [merge_all([*found, summarise(values[kept], rows[kept])])]
    return found[0]


def _head(reader: Reader, encoder: Encoder, part: Part) -> tuple[dict[str, int], Host]:
    """From the first rows: how many levels each factor has at least, and a typical value of each column.

    float32 storage keeps the differences from that value, so that a large mean costs no digits.
    """
    reader = reader.nearest(part, reader.schema.names)
    backend, tables, origin = reader.backend, reader.backend.tables, np.zeros(encoder.width)
    levels = {factor.variable.name: 0 for factor in encoder.factors}
    for table in reader.batches(part, reader.schema.names):
        keys = encoder.keys(backend, table, [])
        for factor in encoder.factors:
            key = tables.select(keys, factor.key)
            present = tables.present(key, factor.key[0])
            key = key if present is None else tables.take(key, backend.xp.flatnonzero(present))
            levels[factor.variable.name] = len(tables.factorize(key)[1])
        for at, column in enumerate(encoder.numeric_columns(backend, table) if encoder.dtype == np.float32 else []):
            finite = backend.xp.sort(column[backend.xp.isfinite(column)])
            origin[at] = float(finite[len(finite) // 2]) if len(finite) else 0.0
        break
    origin[: encoder.model.has_constant] = 0.0
    for formula in encoder.model.formulas if encoder.model.support else ():
        origin[encoder.column_of(formula.outcome)] = 0.0  # a zero must stay exactly zero
    return levels, origin


def _texts(reader: Reader, name: str, part: Part) -> list[Any]:
    """A value of a text column, one that is no number if there is any."""
    found: list[Any] = []
    for table in reader.batches(part, [name]):
        values = pc.unique(table[name].drop_null()).to_pylist()
        if odd := odd_ones(values):
            return odd[:1]
        found = found or values[:1]
    return found
