"""What a table or a figure needs to know of any result, and the same for the maketables package."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from hdfe_dask.errors import FormulaError
from hdfe_dask.results.references import FactorTerm

STATISTICS = ("b", "se", "t", "p", "ci95l", "ci95u")
"""The columns of ``tidy()``, by their names in a format."""

_THEIR_KEYS = {"r2_within": "within_r2", "ll": "loglik", "llnull": "null_loglik"}


@dataclass(frozen=True)
class About:
    """Each text is empty where there is nothing to say.

    Attributes:
        is_plain: whether the ``model`` goes without saying.
        effects: as in a fit, so with any slopes in brackets.
        errors: the kind of variance, then the names of its clusters, then any detail.
        measures: by a key of ``stats``, or by the words for it.
        is_frequency: whether the weights count repeated rows.
        unidentified: the estimates whose errors are zero but for rounding.
        factors: the terms that hold a factor.
    """

    outcome: str = ""
    model: str = ""
    is_plain: bool = False
    correction: str = ""
    sample: str = ""
    effects: tuple[str, ...] = ()
    weights: str = ""
    errors: tuple[str, tuple[str, ...], str] = ("", (), "")
    nobs: int | None = None
    measures: Mapping[str, float] = field(default_factory=dict)
    offset: str = ""
    is_frequency: bool = False
    unidentified: tuple[str, ...] = ()
    factors: tuple[FactorTerm, ...] = ()

    def errors_in_words(self, labels: Mapping[str, str]) -> str:
        kind, clusters, detail = self.errors
        return ": ".join(filter(None, [kind, ", ".join(labels.get(name, name) for name in clusters), detail]))


def name_parts(abouts: Iterable[About]) -> dict[str, tuple[str, ...]]:
    """Those of the coefficients of factors, whose levels may hold any sign."""
    return {name: parts for about in abouts for term in about.factors for name, parts in term.columns.items()}


class Tabled:
    """A result with a row of `STATISTICS` for each estimate. ``maketables.ETable`` takes it too."""

    @property
    def _about(self) -> About:
        raise NotImplementedError

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        raise NotImplementedError

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.tidy().set_axis(STATISTICS, axis=1)

    @property
    def __maketables_depvar__(self) -> str:
        return self._about.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(self._about.effects) or None

    def __maketables_stat__(self, key: str) -> Any:
        about = self._about
        found = {"N": about.nobs, "se_type": about.errors_in_words({}), **about.measures}.get(_THEIR_KEYS.get(key, key))
        return None if isinstance(found, float) and math.isnan(found) else found


@dataclass(frozen=True)
class Column(Tabled):
    """Estimates that have no standard errors."""

    about: About
    estimates: pd.Series

    @property
    def _about(self) -> About:
        return self.about

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        return self.estimates.to_frame(STATISTICS[0]).reindex(columns=STATISTICS)


def named_results(given: Any, name: str = "") -> list[tuple[str, Any]]:
    """Each result with the key that a dict gave it, if any. One with ``_columns`` stands for those."""
    if isinstance(given, Tabled):
        return [(name, given)]
    if hasattr(type(given), "_columns") and not isinstance(given, Iterable):
        return named_results(given._columns(), name)
    if isinstance(given, dict):
        found = [own for key, entry in given.items() for own in named_results(entry, str(key))]
    else:
        is_many = isinstance(given, Iterable) and not isinstance(given, (str, pd.DataFrame))
        entries = given.values() if isinstance(given, Mapping) else given if is_many else ()
        found = [own for entry in entries for own in named_results(entry, name)]
    if not found:
        raise FormulaError(
            "fits must be a fit, the several models of one call, partial effects, the result of delta or of "
            f"variance_components, or a list or dict of those, and not {given!r:.60}."
        )
    return found
