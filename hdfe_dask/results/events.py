"""What an event study shows of its cohorts, and which of its coefficients come before treatment."""

from __future__ import annotations

from collections.abc import Collection

import pandas as pd

from hdfe_dask.errors import FormulaError
from hdfe_dask.formula.design import Indicators
from hdfe_dask.results.record import Record

_MOST_SHOWN = 24


def cohort_facts(cohorts: Record) -> list[tuple[str, str]]:
    sizes = [
        f"{own.cohort} ({own.rows if own.units is None else own.units:,})" for own in cohorts.groups if own.treated
    ]
    listed = ", ".join(sizes[:_MOST_SHOWN]) + f" and {len(sizes) - _MOST_SHOWN:,} more" * (len(sizes) > _MOST_SHOWN)
    count = sum(own.rows if own.units is None else own.units for own in cohorts.groups if not own.treated)
    codes = ", ".join([own.cohort for own in cohorts.groups if not own.treated][:_MOST_SHOWN])
    never = (f"{count:,} untreated throughout" + f" ({cohorts.cohort} = {codes})" * bool(cohorts.cohort)) * bool(count)
    later = "the cohorts before their treatment" * (not cohorts.cells)
    return [
        ("Cohorts", f"{listed}; sizes in {'levels of ' + cohorts.unit if cohorts.unit else 'rows'}"),
        ("Control group", ", and ".join(filter(None, [never, later]))),
    ]


def leads(indicators: Indicators, estimated: Collection[str], term: int, before: float | None) -> list[str]:
    if not (isinstance(term, int) and 0 <= term < len(indicators)):
        raise FormulaError(
            "pretrend_test needs a sunab or i() term, as in 'y ~ i(year, treated, ref=2010) | firm + year'."
        )
    title, levels = indicators[term]
    places = pd.to_numeric(pd.Series([level for level, _ in levels]), errors="coerce")
    if places.isna().any():  # dates or words, which are in their order
        places, before = (
            pd.Series(range(len(levels))),
            dict(zip(dict(levels), range(len(levels)), strict=True)).get(str(before)),
        )
    found = {name: place for (_, name), place in zip(levels, places, strict=True) if name in estimated}
    if before is None:
        first, references = min(found.values(), default=0), places[[name is None for _, name in levels]]
        before = 0 if first < 0 else references[references > first].min()
    if not (names := [str(name) for name, place in found.items() if place < before]):
        raise FormulaError(
            f"No coefficient of {title!r} comes before treatment, so there is nothing to test. Name the first period "
            "of treatment in before=, or the coefficients in wald_test."
        )
    return names
