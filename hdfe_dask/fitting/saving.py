"""Fits as versioned JSON: the fields of `Fit.to_dict`, and under ``"state"`` what a fit's methods need besides."""

from __future__ import annotations

import json
import os
import pkgutil
from collections.abc import Iterable
from typing import Any, TypeVar, cast

from hdfe_dask.errors import DataError
from hdfe_dask.results.fit import VERSIONS, Fit
from hdfe_dask.results.fits import Fits
from hdfe_dask.sources.base import Source
from hdfe_dask.sources.saved import is_input
from hdfe_dask.writing import is_result, local_target, whole_file

F = TypeVar("F", bound=Fit)


class Models(Fits[F]):
    def __reduce__(self) -> tuple[Any, ...]:
        return as_pickle({**VERSIONS, "models": dict(self)})

    def with_vcov(self, *arguments: Any, **options: Any) -> Models[F]:
        """Each fit under another variance."""
        return Models({label: cast(Any, fit).with_vcov(*arguments, **options) for label, fit in self.items()})

    def aggregate(self, by: str = "att") -> Models[Fit]:
        """Each fit's `aggregate`."""
        return Models({label: fit.aggregate(by) for label, fit in self.items()})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write all the fits to one JSON file, which `load` reads."""
        save(self.to_dict(), path, (cast(Any, fit)._recipe.source for fit in self.values()))


def as_pickle(record: dict[str, Any]) -> tuple[Any, ...]:
    """A pickle is a call of the public `load` on a record, so it names nothing that may move."""
    return pkgutil.resolve_name("hdfe_dask:load"), (record,)


def save(record: dict[str, Any], path: str | os.PathLike[str], sources: Iterable[Source | None]) -> None:
    target = local_target(path)
    if any(is_input(source, target) for source in sources):
        raise DataError(f"{target} is one of the fit's own data files. Choose a name that ends in .json.")
    with whole_file(target, is_result) as draft:
        draft.write_text(json.dumps(record, indent=1, allow_nan=False) + "\n", encoding="utf-8")
