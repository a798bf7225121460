"""The result of `did2s`."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from typing import Any

from hdfe_dask.fitting.saving import as_pickle, save
from hdfe_dask.results.fit import Fit
from hdfe_dask.results.sheet import plain
from hdfe_dask.sources.base import Source


@dataclass(frozen=True, eq=False, repr=False)
class TwoStageFit(Fit):
    """It does not read its rows again. ``_source`` only keeps `save` from writing over them."""

    _source: Source | None = field(default=None, kw_only=True)

    def to_dict(self) -> dict[str, Any]:
        """The fit in JSON's types. A number that is not finite becomes None."""
        state = {"indicators": self._indicators, "coded": self._coded, "explained": self._explained}
        return super().to_dict() | {"state": plain(state | {"variance_notes": len(self._variance_notes)})}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as JSON, whole or not at all. `hdfe_dask.load` reads it."""
        save(self.to_dict(), path, [self._source])

    def __reduce__(self) -> tuple[Any, ...]:
        return as_pickle(self.to_dict())

    @property
    def _title(self) -> str:
        return "Two-stage difference in differences"

    @property
    def _facts(self) -> list[tuple[str, str]]:
        return [("Untreated", f"{self.stats.untreated:,}")]
