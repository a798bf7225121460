"""Makes new rows comparable with a fit's, though their columns may be stored in other types, units or zones."""

from __future__ import annotations

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hdfe_dask.columns.clock import Clock
from hdfe_dask.columns.marks import float_bits, is_text, marked, marks
from hdfe_dask.columns.spelling import Spelling, labels
from hdfe_dask.columns.text import Dates, as_times, composed
from hdfe_dask.errors import DataError


def adapted(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """With each column in the unit and the sort that the fit's ``schema`` has for it."""
    columns = {}
    for new in table.schema:
        try:
            fitted = schema.field(new.name) if new.name in schema.names else new
            columns[new.name] = as_marked(_adapted(table[new.name], new, fitted), fitted)
        except (pa.ArrowException, ValueError):
            raise DataError(
                f"Column {new.name!r} holds {_sort(new)} here, but the fit used it as {_sort(fitted)}. Convert it."
            ) from None
    return pa.table(columns)


def as_marked(column: pa.ChunkedArray, field: pa.Field) -> pa.ChunkedArray:
    """With keys that were found in two forms brought to one."""
    own = marks(field) if field.metadata else {}
    return (
        composed(column) if "composed" in own else narrowed(column, float_bits(field)) if "narrowed" in own else column
    )


def narrowed(column: pa.ChunkedArray, bits: int) -> pa.ChunkedArray:
    """Fractions rounded to a narrow float. Whole numbers, which may be long ids, stay as they are."""
    if column.type != pa.float64():
        return column
    values = column.to_numpy()
    with np.errstate(over="ignore"):
        return pa.chunked_array([np.where(values == np.floor(values), values, values.astype(f"float{bits}"))])


def comparable(
    known: pa.ChunkedArray, new: pa.ChunkedArray, fitted: pa.Field
) -> tuple[pa.ChunkedArray, pa.ChunkedArray]:
    """A fit's keys and `adapted` new ones in one type, such that those that mean the same are equal."""
    clock = Clock.of(fitted)
    if new.type == pa.int64() and (pa.types.is_timestamp(known.type) or pa.types.is_duration(known.type)):
        return known.cast(new.type), new  # integers given for such a key are its ticks
    if clock is not None and known.type != new.type:
        old, counted = (pa.chunked_array([clock.counts(clock.read(keys))]) for keys in (known, new))
        return old, counted
    if (
        clock is None
        and fitted.type not in (pa.large_string(), pa.large_binary())
        and pa.large_string() in (known.type, new.type)
    ):
        return _digits(known), _digits(new)  # keys of decimals are held as text
    if known.type == new.type == pa.float64() and (float_bits(fitted) < 64 or _was_narrow(known, new)):
        return narrowed(known, min(float_bits(fitted), 32)), narrowed(new, min(float_bits(fitted), 32))
    if known.type == new.type:
        return composed(known), composed(new)
    kind = pa.float64() if pa.float64() in (known.type, new.type) else pa.int64()
    try:
        return known.cast(kind), new.cast(kind)
    except pa.ArrowException:
        if kind == pa.int64():
            return _digits(known), _digits(new)
        raise DataError(
            f"Column {fitted.name!r} holds {new.type} here, which cannot be matched with the fit's {known.type} "
            "without losing digits. Convert it."
        ) from None


def _adapted(column: pa.ChunkedArray, new: pa.Field, fitted: pa.Field) -> pa.ChunkedArray:
    clock, own = Clock.of(fitted), Clock.of(new)
    if column.null_count == len(column):
        return pa.chunked_array([pa.nulls(len(column), fitted.type)])
    if is_text(fitted.type):
        if own is not None or "uuid" in marks(fitted):
            return _as_written(column, Spelling.of(new), Spelling.of(fitted), fitted.type)
        return column.cast(fitted.type)
    if clock is not None and new.type == pa.large_string() and (dates := Dates.of(column)):
        return _adapted(as_times(column, dates.kind), marked(pa.field(new.name, dates.kind)), fitted)
    if clock is not None and own is not None and (own != clock or new.type != fitted.type):
        if own.is_span != clock.is_span:
            raise ValueError
        times = clock.adopt(own.read(column))
        is_ticks = pa.types.is_timestamp(fitted.type) or pa.types.is_duration(fitted.type)
        return pa.chunked_array([pa.array(times if is_ticks else clock.counts(times), from_pandas=True)])
    if clock is not None and own is None and not clock.is_span:
        return _counted(column, clock, fitted)
    if is_text(new.type):
        return column.cast(fitted.type)
    if own is not None and clock is None:
        raise ValueError
    return _shortest(column) if new.type == pa.float32() and float_bits(fitted) == 64 else column


def _counted(column: pa.ChunkedArray, clock: Clock, fitted: pa.Field) -> pa.ChunkedArray:
    """Numbers or labels as the counts of a clock. Years and numbers such as 20200401 are not counts of days."""
    is_stata = "stata" in marks(fitted)
    if is_stata and not is_text(column.type):
        return column
    if clock.period is None and not is_stata:
        ends = [] if is_text(column.type) else pc.min_max(column).as_py().values()
        if any(all(1900 <= end / scale < 2100 for end in ends) for scale in (1, 100, 10_000)):
            raise ValueError
        return column
    distinct = pc.unique(column).drop_null()
    try:
        written = distinct.cast(pa.float64()).to_pylist()
    except pa.ArrowInvalid:
        written = distinct.cast(pa.string()).to_pylist()
    counts = list(map(clock.number, written))
    # As a count, 2020 or 202001 beside months would lie centuries ahead.
    latest = np.inf if is_stata else clock.number("2100")
    if any(latest < count == own < np.inf for count, own in zip(counts, written, strict=True)):
        raise ValueError
    return pc.take(pa.array(counts, pa.float64(), from_pandas=True), pc.index_in(column, distinct))


def _was_narrow(known: pa.ChunkedArray, new: pa.ChunkedArray) -> bool:
    """Whether some new keys are not known, and all of these have no more digits than float32 holds."""
    others = pa.chunked_array([pc.unique(new.filter(pc.invert(pc.is_in(new, known)))).drop_null()])
    rounded = narrowed(others, 32)
    return bool(len(others)) and bool(
        pc.all(pc.or_(pc.equal(others, rounded), pc.equal(others, _shortest(rounded)))).as_py()
    )


def _as_written(column: pa.ChunkedArray, own: Spelling, fitted: Spelling, kind: pa.DataType) -> pa.ChunkedArray:
    distinct = pa.chunked_array([pc.unique(column).drop_null()])
    values = own.values(distinct)
    words = (
        [getattr(fitted.parse(value), "bytes", None) for value in values] if fitted.style == "uuid" else labels(values)
    )
    return pc.take(pa.array(words, kind), pc.index_in(column, distinct.combine_chunks()))


def _shortest(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """float32 as the decimals that it stands for: 0.2, and not 0.20000000298."""
    wide = column.cast(pa.float64())
    return pc.if_else(
        pc.equal(wide, pc.floor(wide)), wide, column.cast(pa.float32()).cast(pa.string()).cast(pa.float64())
    )


def _digits(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Numbers as text that is the same for equal ones."""
    codes, distinct = pd.factorize(column.cast(pa.large_string()).fill_null("nan").to_pandas())
    exact = (Decimal(text) for text in distinct)
    words = [str(number.as_integer_ratio() if number.is_finite() else number) for number in exact]
    return pa.chunked_array([pa.array(words, pa.large_string()).take(codes)])


def _sort(field: pa.Field) -> str:
    clock = Clock.of(field)
    return (
        "text"
        if is_text(field.type)
        else "numbers"
        if clock is None
        else "lengths of time"
        if clock.is_span
        else "dates"
    )
