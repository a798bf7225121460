"""Data that remember what fits have read and solved."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from types import TracebackType
from typing import Any, Self

import pandas as pd

from hdfe_dask.errors import DataError, FormulaError, listed
from hdfe_dask.fitting.overview import describe, first_rows
from hdfe_dask.fitting.pinned import Pinned
from hdfe_dask.formula.scope import Scope
from hdfe_dask.keywords import WHERE, Checked, checked
from hdfe_dask.reduce.runtime import Settings, Station
from hdfe_dask.sources import open_source
from hdfe_dask.sources.base import Source
from hdfe_dask.sources.saved import describe_source


@checked(*WHERE)
def dataset(data: Any, *, panel_id: Sequence[str] | str | None = None, time_step: Any = None, **where: Any) -> Dataset:
    """Open data for a study. Pass the result as ``data``: a later fit then pays only for what is new.

    No rows are read until a fit needs them, and no result changes. A table in memory is taken as it is now.

    Args:
        data: anything that `feols` takes.
        panel_id: the unit and the time, for ``l()``, ``f()`` and ``d()`` in every formula.
        time_step: the step of that time.
        where: the keywords that say where `feols` runs. All that is kept stays under ``memory_limit``.
    """
    if isinstance(data, Dataset):
        data, known = data._open_source(), data._scope
        panel_id, time_step = (
            (known.panel_id, time_step or known.time_step) if panel_id is None else (panel_id, time_step)
        )
    scope = Scope.of(None, panel_id, time_step, None, (), tuple)
    return Dataset((data if isinstance(data, Source) else open_source(data)).snapshot(), scope, Settings(**where))


class Dataset(Checked):
    """What `dataset` returns. Calls from several threads take turns. As a context manager, it closes itself."""

    def __init__(self, source: Source, scope: Scope, settings: Settings) -> None:
        self._source, self._scope = source, scope
        self._station, self._is_closed = Station(settings.resolved()), False

    @property
    def columns(self) -> list[str]:
        """The names of all columns."""
        source, some = self._open_source(), self._scope.panel_id or ()
        return self._station.run(lambda runtime: source.names(runtime.engine, some), self._quiet)

    def head(self, n: int = 5) -> pd.DataFrame:
        """The first ``n`` rows, as fits read them."""
        if not isinstance(n, int) or n < 0:
            raise FormulaError(f"n={n!r} must be a whole number of rows, such as 5.")
        names, source = self.columns, self._rows()
        return self._station.run(lambda runtime: first_rows(runtime.engine, source, names, n), self._quiet)

    def describe(self, columns: str | Sequence[str] | None = None) -> pd.DataFrame:
        """A row for each column: its type, its values that are there and missing, about how many are distinct, and
        for numbers the mean, standard deviation and range of the finite ones. It takes one pass over the rows.
        """
        names = self.columns if columns is None else [columns] if isinstance(columns, str) else list(columns)
        source = self._rows()
        return self._station.run(lambda runtime: describe(runtime.engine, source, names), self._station.settings)

    def close(self) -> None:
        """Free all that is kept, once any call has ended. The methods of earlier fits then read the data again."""
        self._is_closed = True
        self._station.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self.close()

    def __repr__(self) -> str:
        paths = (describe_source(self._source) or {}).get("paths", ["a table"])
        return f"<{'closed ' * self._is_closed}dataset of {listed(paths, 1)}>"

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy, such as a job's, starts with nothing kept."""
        return Dataset, (self._open_source(), self._scope, replace(self._station.settings, client=None, progress=None))

    @property
    def _quiet(self) -> Settings:
        return replace(self._station.settings, progress=False)

    def _open_source(self) -> Source:
        if self._is_closed:
            raise DataError("The dataset is closed. Open the data again with hdfe_dask.dataset().")
        if self._source.changed():
            raise DataError(
                "The data have changed since the dataset was opened, and one study should not mix two versions. "
                "Open them again with hdfe_dask.dataset()."
            )
        return self._source

    def _rows(self) -> Source:
        """For use on the dataset's own engine, where each scan gives the same rows in the same order."""
        return self._source if self._source.repeatable else Pinned(self._source)

    def _settings(self, asked: Settings) -> Settings:
        """A call may choose its own precision and progress, but runs where the dataset's rows are."""
        own, full = self._station.settings, asked.resolved()
        for name in ("client", "device", "memory_limit"):
            if getattr(asked, name) is not None and getattr(full, name) != getattr(own, name):
                raise FormulaError(
                    f"A fit runs where its dataset is held. Pass {name}= to hdfe_dask.dataset() instead."
                )
        chosen = {name: value for name in ("precision", "progress") if (value := getattr(asked, name)) is not None}
        return replace(own, **chosen)
