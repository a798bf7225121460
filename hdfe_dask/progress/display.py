"""Chooses how progress is shown, and draws the bars."""

import importlib.util
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from hdfe_dask.errors import FormulaError
from hdfe_dask.progress.events import Listener, ProgressEvent
from hdfe_dask.progress.words import describe


@contextmanager
def listening(progress: object, gauges: Callable[[], dict[str, Any]]) -> Iterator[Listener | None]:
    """The listener that the ``progress`` keyword asks for. ``gauges`` reads the workers' memory."""
    if callable(progress):
        yield progress
    elif progress in (True, "auto") and (panel := panel_or_none("hdfe-dask", gauges)) is not None:
        panel.follow()
        try:
            yield panel
        except BaseException as error:
            panel.end(error)
            raise
        panel.end(None)
    elif progress is True or (progress == "auto" and _watched()):
        with _bars() as listener:
            yield listener
    elif progress is False or progress == "auto":
        yield None
    else:
        raise FormulaError(f"progress={progress!r} is not known. Pass 'auto', True, False or a function of one event.")


def panel_or_none(title: str, gauges: Callable[[], dict[str, Any]]) -> Any:
    """The dashboard, on show; None outside a notebook, or without anywidget."""
    if not _in_notebook() or importlib.util.find_spec("anywidget") is None:
        return None
    from hdfe_dask.progress.panel import Panel

    return Panel(title, gauges)


def _in_notebook() -> bool:
    return "ipykernel" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")


def _watched() -> bool:
    return _in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def _bars() -> Iterator[Listener]:
    from rich import progress as rich
    from rich.console import Console

    bars = rich.Progress(
        rich.TextColumn("{task.description:<12}"),
        rich.BarColumn(bar_width=28),
        rich.TaskProgressColumn(),
        rich.TextColumn("{task.fields[note]}", style="dim"),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
    tasks: dict[str, rich.TaskID] = {}

    def show(event: ProgressEvent) -> None:
        if event.stage not in tasks:
            tasks[event.stage] = bars.add_task(event.stage, total=1.0, note="")
        bars.update(tasks[event.stage], completed=event.fraction, note=describe(event))

    with bars:
        yield show
