"""Several fits from one call."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

from hdfe_dask.errors import suggest
from hdfe_dask.keywords import Checked
from hdfe_dask.results.etable import etable
from hdfe_dask.results.fit import VERSIONS, Fit
from hdfe_dask.results.sheet import Summary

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

    def to_dict(self) -> dict[str, Any]:
        models = {label: fit.to_dict() for label, fit in self.items()}
        return {**VERSIONS, "models": models}

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.values()))

    def __repr__(self) -> str:
        return f"<{len(self)} fits: {', '.join(map(repr, self))}>"

    def _repr_html_(self) -> str:
        return str(etable(self, "html"))
