"""The rows that a call names, and where it runs."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from hdfe_dask.derived.view import View
from hdfe_dask.fitting.dataset import Dataset
from hdfe_dask.formula.scope import Scope
from hdfe_dask.reduce.runtime import Settings, Station, run
from hdfe_dask.sources import open_source
from hdfe_dask.sources.base import Source


@dataclass(frozen=True)
class Given:
    """``open`` is put off, so that a fault in the other arguments is found before any file is listed."""

    open: Callable[[], Source]
    scope: Scope
    settings: Settings
    dataset: Dataset | None = None

    @staticmethod
    def of(
        data: Any,
        texts: Sequence[Any],
        *,
        subset: Any = None,
        panel_id: Any = None,
        time_step: Any = None,
        context: Any = None,
        **where: Any,
    ) -> Given:
        """``texts`` are the call's formulas and other arguments that may use the ``context``."""
        held = data if isinstance(data, Dataset) else None
        if held is None:
            settings, source = Settings(**where).resolved(), cache(partial(open_source, data))
        else:
            settings, source, known = (
                held._settings(Settings(**where)).resolved(),
                cache(held._open_source),
                held._scope,
            )
            panel_id, time_step = (panel_id, time_step) if panel_id else (known.panel_id, time_step or known.time_step)

        def columns() -> list[str]:
            quiet = Settings(settings.client, "cpu", progress=False)
            return run(quiet, lambda runtime: source().readable(runtime.engine, ()))

        return Given(source, Scope.of(subset, panel_id, time_step, context, _flat(texts), columns), settings, held)

    @property
    def source(self) -> Source:
        return self.open()

    @property
    def view(self) -> View:
        return View(self.source, self.scope)

    @contextmanager
    def station(self) -> Iterator[tuple[Station, Source, bool]]:
        """The dataset's while that is open, and else one for this block; the source to scan there; and which it is."""
        if self.dataset is not None:
            with self.dataset._station.turn:
                if not self.dataset._is_closed:
                    yield self.dataset._station, self.dataset._rows(), True
                    return
        with closing(Station(self.settings)) as station:
            yield station, self.source, False


def _flat(texts: Any) -> list[str]:
    if isinstance(texts, Mapping):
        return _flat(list(texts.values()))
    if isinstance(texts, (list, tuple)):
        return [text for part in texts for text in _flat(part)]
    return [texts] if isinstance(texts, str) else []
