"""What an event study shows of its cohorts, and which of its coefficients come before treatment."""

from __future__ import annotations

from collections.abc import Collection
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hdfe_dask.columns.spelling import label
from hdfe_dask.errors import FormulaError, listed
from hdfe_dask.formula.adoption import AXIS
from hdfe_dask.formula.design import Indicators
from hdfe_dask.results.record import Record
from hdfe_dask.results.references import FactorTerm

_MOST_SHOWN = 24


def cohort_facts(cohorts: Record) -> list[tuple[str, str]]:
    sizes = [
        f"{own.cohort} ({own.rows if own.units is None else own.units:,})" for own in cohorts.groups if own.treated
    ]
    count = sum(own.rows if own.units is None else own.units for own in cohorts.groups if not own.treated)
    codes = ", ".join([own.cohort for own in cohorts.groups if not own.treated][:_MOST_SHOWN])
    never = (f"{count:,} untreated throughout" + f" ({cohorts.cohort} = {codes})" * bool(cohorts.cohort)) * bool(count)
    later = "the cohorts before their treatment" * (not cohorts.cells)
    return [
        (
            "Cohorts",
            f"{listed(sizes, _MOST_SHOWN)}; sizes in {'levels of ' + cohorts.unit if cohorts.unit else 'rows'}",
        ),
        ("Control group", ", and ".join(filter(None, [never, later]))),
    ]


def cohort_terms(cohorts: Record | None, names: Collection[str]) -> list[FactorTerm]:
    """The term of ``sunab``, however its effects are averaged."""
    if cohorts is None or not (periods := sorted({since for own in cohorts.groups for since in own.references})):
        return []
    own = (name for name in names if name == "ATT" or name.startswith((f"{cohorts.period}::", f"{cohorts.cohort}::")))
    return [FactorTerm((AXIS.lower(),), dict.fromkeys(own, ()), tuple(map(label, periods)))]


def leads(indicators: Indicators, estimated: Collection[str], term: int, before: Any) -> list[str]:
    if not (isinstance(term, int) and 0 <= term < len(indicators)):
        raise FormulaError(
            "pretrend_test needs a sunab or i() term, as in 'y ~ i(year, treated, ref=2010) | firm + year'."
        )
    title, levels = indicators[term][0], [own for own in indicators[term][1] if own[0] not in ("inf", "-inf")]
    places = pd.Series([level for level, _ in levels])
    numbers, is_estimated = pd.to_numeric(places, errors="coerce"), np.array([name in estimated for _, name in levels])
    if not _is_chronological(places, numbers):
        raise FormulaError(
            f"The levels of {title!r} are text in alphabetical order ({listed(list(places), 4)}), which need not be "
            "that of time. Store them as numbers, dates or ordered categories, or name the coefficients in wald_test."
        )
    if before is None:
        references = np.flatnonzero([name is None for _, name in levels] & (is_estimated.cumsum() > 0))
        is_relative = (numbers < 0)[is_estimated.argmax() :].any()
        end = np.flatnonzero(numbers < 0)[-1] + 1 if is_relative else next(iter(references), 0)
    else:
        end = _first_from(places, numbers, before, title)
    if not (names := [str(name) for _, name in levels[:end] if name in estimated]):
        raise FormulaError(
            f"No coefficient of {title!r} comes before treatment, so there is nothing to test. Name the first period "
            "of treatment in before=, or the coefficients in wald_test."
        )
    return names


def _is_chronological(places: pd.Series, numbers: pd.Series) -> bool:
    """Any order but the alphabet's was chosen. That one is time's for a count, or with the year first."""
    if not places.is_monotonic_increasing or numbers.dropna().is_monotonic_increasing & numbers.notna().any():
        return True
    digits = places.str.findall(r"\d+").map(lambda own: tuple(map(int, own)))
    is_alike = places.str.replace(r"\d+", "0", regex=True).nunique() == 1 and list(digits) == sorted(digits)
    return bool(is_alike and places.str.match(r"\D*\d{4}(\D|$)|\D*\d\d?\D*$").all())


def _first_from(places: pd.Series, numbers: pd.Series, before: Any, title: str) -> int:
    """The position of the first level that is not below ``before``. The levels are in their order."""
    reached = places == label(before)
    with suppress(TypeError, ValueError):
        if isinstance(before, Real) and numbers.notna().any():
            return int(np.r_[numbers >= before, True].argmax())
        if not (reached.any() or isinstance(before, Real) or numbers.notna().any()):
            return int(np.r_[pd.to_datetime(places, format="ISO8601") >= pd.Timestamp(before), True].argmax())
    if not reached.any():
        raise FormulaError(f"before={before!r} is not like the levels of {title!r}, such as {places[0]!r}. Name one.")
    return int(reached.argmax())
