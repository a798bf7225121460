"""What ``sunab`` makes of the cells of cohort and period that the sample has."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from hdfe_dask.backend import Host
from hdfe_dask.columns.spelling import label, labels
from hdfe_dask.errors import DataError
from hdfe_dask.formula.compile import Staggering
from hdfe_dask.formula.levels import Levels, Marked, marking

AXIS = "Periods since treatment"

_NEAR = 5  # times the number of periods

Role = Literal["treated", "control", "early"]


@dataclass(frozen=True)
class Cohort:
    """An ``early`` one is never seen untreated.

    Attributes:
        cells: from the periods since treatment to the cell's position among the factor's levels.
        references: the periods that its effects are measured from.
    """

    label: str
    role: Role
    cells: dict[float, int]
    references: tuple[float, ...]
    places: tuple[int, ...]
    """Those of all its cells."""
    is_doubtful: bool
    """Whether it is negative, as a code for "never" may be, and yet near enough to the periods to be one of them."""


@dataclass(frozen=True)
class Adoption:
    """The cohorts of the factor ``name``, in order. ``codes`` has the global code of each cell, of so many ``size``."""

    name: str
    term: Staggering
    cohorts: tuple[Cohort, ...]
    codes: Host
    size: int
    has_dates: bool

    @staticmethod
    def of(name: str, term: Staggering, levels: Levels, is_calendar: bool) -> Adoption:
        """As in fixest, periods that run through zero count from treatment, unless they are the calendar's."""
        by_cohort: dict[Any, dict[Any, int]] = {}
        for at, (cohort, period) in enumerate(levels.values):
            by_cohort.setdefault(cohort, {})[period] = at
        periods = sorted({period for _, period in levels.values})
        is_relative = not is_calendar and _is_number(periods[0]) and periods[0] < 0 < periods[-1]
        cohorts = []
        for text, (cohort, cells) in zip(labels(list(by_cohort)), by_cohort.items(), strict=True):
            try:
                role, since = _as_given(cohort, list(cells)) if is_relative else _since(term, cohort, cells, periods)
            except (TypeError, ValueError):
                raise DataError(
                    f"In {name!r}, the cohort {text} cannot be compared with the period {periods[0]}. Store both as "
                    "numbers, or as dates of one kind."
                ) from None
            references = tuple(own for own in term.references if own in since)
            # Pooled cohorts share their reference, unless it falls between the sample's periods.
            falls_between = _is_number(cohort) and not is_relative and cohort + term.references[0] not in periods
            if not references and (not term.pool or (falls_between and min(since, default=0) <= term.references[0])):
                references = tuple(
                    sorted((own for own in since if own < 0), key=lambda own: abs(own - term.references[0]))
                )[:1]
            timed = dict(zip(since, cells.values(), strict=True)) if role == "treated" else {}
            is_near = _is_number(cohort) and not is_relative and periods[0] - _NEAR * len(periods) < cohort < 0
            references, places = references * (role == "treated"), tuple(cells.values())
            cohorts.append(Cohort(text, role, timed, references, places, is_near and cohort < periods[0]))
        if (
            0 in by_cohort
            and not is_relative
            and periods[0] <= 0 <= periods[-1]
            and all(own.role != "control" for own in cohorts)
        ):
            raise DataError(
                f"In {name!r}, the cohort 0 could mean never treated, or treated from period 0, which the sample has. "
                "Give the never treated a cohort of infinity; or if there are none, number the periods from 1."
            )
        return Adoption(name, term, tuple(cohorts), levels.codes, len(levels.position), not _is_number(periods[0]))

    def having(self, role: Role) -> list[Cohort]:
        return [own for own in self.cohorts if own.role == role]

    @property
    def cells(self) -> dict[str, tuple[Cohort, float]]:
        """By the name of its column, each cohort and period that has an effect of its own."""
        found = [(own, since) for own in self.cohorts for since in own.cells if since not in own.references]
        return {
            f"{self.term.period}::{label(since)}:{self.term.cohort}::{own.label}": (own, since)
            for own, since in sorted(found, key=lambda cell: cell[1])
        }

    def coded(self, levels: Levels) -> Marked:
        term, cells, groups = self.term, self.cells, dict[str, list[int]]()
        for name, (own, since) in cells.items():
            if term.pool != "att" or since >= 0:
                pooled = {"att": "ATT", "period": f"{term.period}::{label(since)}"}.get(term.pool or "", name)
                groups.setdefault(pooled, []).append(own.cells[since])
        times = sorted({since for own in self.cohorts for since in own.cells}) if term.pool == "period" else []
        named = ((label(since), f"{term.period}::{label(since)}") for since in times)
        axis = [(place, name if name in groups else None) for place, name in named]
        return marking(self.name, levels, list(groups.values())), list(groups), axis


def _is_number(value: Any) -> bool:
    return isinstance(value, (int, float))


def _as_given(cohort: Any, since: list[float]) -> tuple[Role, list[float]]:
    if min(since) < 0 <= max(since):
        return "treated", since
    is_code = _is_number(cohort) and not 0 < cohort < math.inf
    return "control" if max(since) < 0 or len(since) == 1 or is_code else "early", since


def _since(term: Staggering, cohort: Any, own: Iterable[Any], periods: list[Any]) -> tuple[Role, list[float]]:
    """Dates and fractions count the sample's periods. A cohort before them all means "never" if it is zero or less."""
    is_counted, start = not (_is_number(cohort) and all(period % 1 == 0 for period in periods)), cohort
    if _is_number(cohort) and is_counted:  # it may have been rounded otherwise than its period
        nearest = min(periods, key=lambda period: abs(period - cohort))
        start = nearest if abs(nearest - cohort) <= min(np.diff(periods), default=0) / 20 else cohort
    if start > periods[-1] or (start < periods[0] and _is_number(start) and start <= 0):
        return "control", []
    if is_counted:
        since = [bisect_left(periods, period) - bisect_left(periods, start) for period in own]
    else:
        since = [period - math.ceil(start) for period in own]
    if term.pool:
        return "early" if term.pool == "period" and is_counted and start < periods[0] else "treated", [*since]
    return "early" if min(since) >= 0 else "control" if max(since) < 0 else "treated", [*since]
