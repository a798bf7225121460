"""Chooses how progress is shown, and draws the bars."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from hdfe_dask.errors import FormulaError
from hdfe_dask.progress.events import Listener, ProgressEvent


@contextmanager
def listening(progress: object) -> Iterator[Listener | None]:
    """The listener that the ``progress`` keyword asks for."""
    if callable(progress):
        yield progress
    elif progress is True or (progress == "auto" and _watched()):
        with _bars() as listener:
            yield listener
    elif progress is False or progress == "auto":
        yield None
    else:
        raise FormulaError(f"progress={progress!r} is not known. Pass 'auto', True, False or a function of one event.")


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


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


def describe(event: ProgressEvent) -> str:
    """The words beside a stage's bar: its time, what remains, and the solver's state."""
    parts = [_duration(event.seconds)]
    if not event.finished and 0 < event.fraction < 1:
        parts.append(f"{_duration(event.seconds * (1 - event.fraction) / event.fraction)} left")
    if event.iteration is not None:
        parts.append(f"iteration {event.iteration}, error {event.residual:.0e}")
    return ", ".join(parts)


def _duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
