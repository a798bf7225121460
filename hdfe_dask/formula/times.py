"""Brings the dates, times and periods of one expression to one unit.

Times of one kind keep their own unit: days, seconds or periods. Where kinds meet, all count days; a period stands for
its start, and a time in a zone for what its wall clock shows.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import pandas as pd

from hdfe_dask.columns.clock import DAY, Clock
from hdfe_dask.formula.nodes import COMPARISONS, TESTS, Constant, Exact, Node, apply
from hdfe_dask.formula.value import Value, is_number

_RATIOS = frozenset({"divide", "floor_divide", "remainder", "mod"})
_CHOICES = frozenset({"minimum", "maximum", "where"})
_IN_ONE_UNIT = COMPARISONS | _RATIOS | _CHOICES | {"add", "subtract", "isin"}
_KEEP_UNIT = frozenset("multiply negative positive abs absolute fabs floor ceil trunc rint".split())
_PER_SECOND = {"ms": 10**3, "us": 10**6, "ns": 10**9}


def on_times(
    function: str, operands: list[Value], on_numbers: Callable[[str, list[Value]], Value], counted: list[Clock]
) -> Value:
    """``function`` of operands of which some are times. Adds to ``counted`` the clock of those taken as numbers."""
    if function.startswith("dt."):
        return _part(function[3:], *operands)
    if found := _by_ticks(function, operands):
        return found
    if function in _IN_ONE_UNIT:
        operands = _in_one_zone([_written_span(function, value, operands) for value in operands])
        if _differ(operands) and function in ("add", "subtract"):  # in seconds, whole numbers stay whole
            found = on_times(function, [_in_unit(DAY, value) for value in operands], on_numbers, counted)
            return _in_unit(1, found)
        operands = [_in_unit(1, value) for value in operands] if _differ(operands) else operands
        clock = next(value.clock for value in operands if value.clock)
        operands = [_written(function, value, clock) for value in operands]
    clocks = [value.clock for value in operands if value.clock]
    has_plain = any(not (value.clock or value.is_missing) for value in operands)
    result = on_numbers(function, [replace(value, clock=None) for value in operands])
    clock = min(clocks, key=lambda own: own.is_span)
    if function == "subtract" and len(clocks) == 2 and not any(own.is_span for own in clocks):
        clock = clock.span
    is_ratio = function in ("divide", "floor_divide") and operands[1].clock is not None
    if function in TESTS or is_ratio or function not in _IN_ONE_UNIT | _KEEP_UNIT:
        counted += [clock] * (has_plain or function not in TESTS | _RATIOS)
        return result
    counted += [clock] * (has_plain and function not in ("multiply", "divide"))  # a multiple is one in any unit
    return replace(result, clock=clock, is_count=has_plain or any(value.is_count for value in operands))


def unit_notes(name: str, counted: list[Clock]) -> list[str]:
    """For a term that takes times as numbers, their unit, unless that is days."""
    for clock in (clock for clock in reversed(counted) if clock.per_day != 1):
        unit = "periods" if clock.per_day is None else "seconds" if clock.per_day == DAY else "milliseconds"
        start = "" if clock.is_span else f" since {1960 if clock.origin else 1970}"
        return [f"In {name!r}, time counts {unit}{start}."]
    return []


def _part(name: str, value: Value) -> Value:
    clock = value.clock
    if clock is None:
        raise ValueError(f".dt.{name} needs dates or times, and this holds none")
    if name not in ("days", "total_seconds"):
        if clock.is_span:
            raise ValueError(f"a length of time has .dt.days and .dt.total_seconds(), but no .dt.{name}")
        return Value(apply("convert", value.node, Constant((clock, name))), "real")
    if not clock.is_span or clock.per_day is None:
        raise ValueError(f".dt.{name} needs a difference of dates or timestamps")
    if name == "days":
        return Value(apply("floor", apply("divide", value.node, Constant(clock.per_day))), "real")
    return Value(apply("multiply", value.node, Constant(DAY / clock.per_day)), "real")


def _by_ticks(function: str, operands: list[Value]) -> Value | None:
    """Seconds since 1970 in float64 are good to a quarter of a microsecond, so finer work is done in whole ticks."""
    clocks = {(value.clock.is_span, value.clock.zone is None) for value in operands if value.clock}
    per_second = max(_PER_SECOND.get(value.ticks or "", 1) for value in operands)
    is_needed = per_second > 1 if function == "subtract" else per_second > 10**6 and function in COMPARISONS | {"isin"}
    clock = next(value.clock for value in operands if value.clock)
    if not is_needed or len(clocks) > 1 or clock.is_span:
        return None

    def ticks(written: Any) -> int:
        time = clock.parse(written)
        return int(time.asm8.view("int64")) * 10**9 // _PER_SECOND.get(time.unit, 1)

    nodes: list[Node] = []
    for value in operands:
        written = getattr(value.node, "value", None)
        if value.ticks:
            nodes.append(apply("ticks", value.node, Constant(per_second)))
        elif value.sort == "list" and not any(map(is_number, written or ())):
            nodes.append(Constant(tuple(map(ticks, written or ()))))
        elif value.sort == "written" and not _is_span(written) and not ticks(written) % (10**9 // per_second):
            nodes.append(Constant(ticks(written) // (10**9 // per_second)))
        else:
            return None
    found = Exact(apply(function, *nodes))
    if function == "subtract":
        return Value(apply("divide", found, Constant(per_second)), "real", clock=clock.span)
    return Value(found, "logical", bits=8)


def _is_span(written: Any) -> bool:
    return isinstance(written, pd.Timedelta) or (
        isinstance(written, str) and not re.match(r"\d{4}(\D\d|$|\d{4}$)", written)
    )


def _written_span(function: str, value: Value, operands: list[Value]) -> Value:
    """A length of time that is added to times takes their unit, or days beside periods."""
    if value.sort != "written" or function not in ("add", "subtract") or not _is_span(value.node.value):  # type: ignore[union-attr]
        return value
    clock = next(own.clock for own in operands if own.clock).span
    clock = Clock(is_span=True) if clock.period else clock
    return Value(Constant(clock.number(value.node.value)), "real", clock=clock)  # type: ignore[union-attr]


def _written(function: str, value: Value, clock: Clock) -> Value:
    if not isinstance(value.node, Constant) or value.clock or value.is_missing:
        return value
    written = value.node.value
    if value.sort == "list":
        is_counted = any(is_number(own) and own == own for own in written)
        return Value(Constant(tuple(map(clock.number, written))), "list", 0, clock=None if is_counted else clock)
    if value.sort == "written":
        return Value(Constant(clock.number(written)), "real", clock=clock)
    return replace(value, node=Constant(clock.number(written))) if function in COMPARISONS | _CHOICES else value


def _differ(operands: list[Value]) -> bool:
    clocks = [value.clock for value in operands if value.clock]
    return (
        len({(own.per_day, own.period) for own in clocks}) > 1
        or len({own.origin for own in clocks if not own.is_span}) > 1
    )


def _in_one_zone(operands: list[Value]) -> list[Value]:
    is_zoned = {value.clock.zone is not None for value in operands if value.clock and not value.clock.is_span}
    return list(map(_on_the_wall, operands)) if len(is_zoned) > 1 else operands


def _on_the_wall(value: Value) -> Value:
    if value.clock is None or value.clock.zone is None:
        return value
    node = apply("add", value.node, apply("convert", value.node, Constant((value.clock, "offset"))))
    return replace(value, node=node, rough=None, ticks=None, clock=replace(value.clock, zone=None))


def _in_unit(per_day: int, value: Value) -> Value:
    clock, node = value.clock, value.node
    if clock is None:
        return value
    if clock.per_day is not None:
        node = apply("subtract", node, Constant(clock.origin)) if clock.origin else node
        if clock.per_day != per_day:
            ratio = max(clock.per_day // per_day, per_day // clock.per_day)
            node = apply("divide" if clock.per_day > per_day else "multiply", node, Constant(ratio))
    elif clock.is_span:
        raise ValueError("a number of periods has no length in days. Take the difference of dates instead")
    else:
        node = apply("convert", node, Constant((clock, Clock(per_day))))
    return replace(
        value, node=node, rough=None, ticks=None, clock=Clock(per_day, zone=clock.zone, is_span=clock.is_span)
    )
