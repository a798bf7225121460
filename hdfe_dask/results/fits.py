"""Several fits from one call."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from hdfe_dask.errors import FormulaError, NotOffered, suggest
from hdfe_dask.keywords import Checked, checked
from hdfe_dask.results.etable import etable
from hdfe_dask.results.fit import VERSIONS, Fit
from hdfe_dask.results.plots import coefplot, iplot
from hdfe_dask.results.sheet import Shown, Summary

F = TypeVar("F", bound=Fit)


class Fits(Checked, Mapping[str, F]):
    """An ordered mapping from label to fit. A label is the model's formula, and under a split its value too."""

    def __init__(self, fits: Mapping[str, F]) -> None:
        self._fits = dict(fits)

    def __getitem__(self, label: str) -> F:
        if label not in self._fits:
            raise KeyError(f"There is no model {label!r}. {suggest(str(label), self._fits)}")
        return self._fits[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def summary(self) -> Summary:
        """Print each fit's table."""
        print(self)
        return Summary(self)

    def to_list(self) -> list[F]:
        """The fits in their order."""
        return list(self.values())

    def fetch_model(self, i: int | str, print_fml: bool = False) -> F:
        """One fit, by its position or its label."""
        if not isinstance(i, str) and not (isinstance(i, Integral) and -len(self) <= i < len(self)):
            raise FormulaError(f"There is no model {i!r}: they are numbered from 0 to {len(self) - 1}.")
        fit = self[i] if isinstance(i, str) else self.to_list()[i]
        if print_fml:
            print(fit.label)
        return fit

    @property
    def all_fitted_models(self) -> dict[str, F]:
        """The same mapping as a dict."""
        return dict(self)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each fit's table, by ``fml`` and ``Coefficient``."""
        return pd.concat({label: fit.tidy(alpha) for label, fit in self.items()}, names=["fml"])

    def coef(self) -> pd.Series:
        """The estimates, by ``fml`` and ``Coefficient``."""
        return self.tidy()["Estimate"]

    def se(self) -> pd.Series:
        """Their standard errors."""
        return self.tidy()["Std. Error"]

    def etable(self, *type: str, **options: Any) -> Any:
        """The fits side by side. The options are those of `etable`."""
        return etable(self, *type, **options)

    def coefplot(self, **options: Any) -> Any:
        """The options are those of `coefplot`."""
        return coefplot(self, **options)

    def iplot(self, **options: Any) -> Any:
        """The options are those of `iplot`."""
        return iplot(self, **options)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            cure = (
                "Fits never change: with_vcov(…) gives new ones." if name == "vcov" else "Take one by fetch_model(0)."
            )
            raise NotOffered(f"Several models have no attribute {name!r}. {cure}", name=name, obj=self)

    def to_dict(self) -> dict[str, Any]:
        models = {label: fit.to_dict() for label, fit in self.items()}
        return {**VERSIONS, "models": models}

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.values()))

    def __repr__(self) -> str:
        return f"<{len(self)} fits: {', '.join(map(repr, self))}>"

    def _repr_html_(self) -> str:
        return str(etable(self, "html"))


@checked()
def summary(fits: Any, *more: Any) -> Summary:
    """Print the table of each of some results, which are given as for `etable`."""
    print(text := "\n\n".join(map(str, _results([fits, *more]))))
    return Summary(text)


def _results(given: Any) -> Iterator[Any]:
    if isinstance(given, Shown):
        yield given
    elif isinstance(given, (list, tuple, Mapping)):
        for own in given.values() if isinstance(given, Mapping) else given:
            yield from _results(own)
    else:
        raise FormulaError(f"summary takes fits and other results, or a list of them, and not {given!r:.60}.")
