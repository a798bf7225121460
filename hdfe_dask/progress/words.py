"""Progress in words."""

from hdfe_dask.progress.events import ProgressEvent


def describe(event: ProgressEvent) -> str:
    """The words beside a stage's bar: its time, what remains, and its speed or the solver's state."""
    parts = [duration(event.seconds)]
    if not event.finished and 0 < event.fraction < 1:
        parts.append(f"{duration(event.seconds * (1 - event.fraction) / event.fraction)} left")
    if event.rows and event.seconds >= 0.01 and event.fraction:
        parts.append(f"{amount(event.rows * event.fraction / event.seconds).replace(' ', '')} rows/s")
    if event.iteration is not None:
        parts.append(f"iteration {event.iteration}")
    if event.residual is not None:
        parts.append(f"error {event.residual:.0e}")
    return ", ".join(parts)


def duration(seconds: float) -> str:
    if seconds < 90:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def amount(value: float) -> str:
    """Such as '1.6 G'."""
    power = min(max((len(f"{value:.0f}") - 1) // 3, 0), 4)
    scaled = value / 1000**power
    return f"{scaled:.{int(scaled < 10)}f} {['', 'k', 'M', 'G', 'T'][power]}"
