"""The events that a running fit emits, and the record of its stages."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar, runtime_checkable

T = TypeVar("T")


@dataclass(frozen=True)
class ProgressEvent:
    """One step of a fit.

    Attributes:
        stage: what is being done, such as ``"read"`` or ``"absorb"``.
        fraction: the share of the stage that is done, from 0 to 1; it can fall when more work turns up.
        seconds: the time spent in the stage so far.
        finished: whether the stage has ended.
        iteration: the solver's iteration, while one runs.
        residual: the solver's relative error, while one runs.
        rows: how many the data have, once that is known.
    """

    stage: str
    fraction: float
    seconds: float
    finished: bool = False
    iteration: int | None = None
    residual: float | None = None
    rows: int | None = None


Listener = Callable[[ProgressEvent], object]


@runtime_checkable
class Shows(Protocol):
    def follow(self) -> None: ...

    def end(self, outcome: Any) -> None: ...


class Tracker:
    """Times the stages of one fit and tells a listener how far each has come."""

    def __init__(self) -> None:
        self.begin(None)

    def begin(self, listener: Listener | None) -> None:
        """Start on another call."""
        self.seconds: dict[str, float] = {}
        self.rows: int | None = None
        self._listener = listener
        self._stage = ""
        self._since = 0.0
        self._steps = 1
        self._steps_done = 0
        self._iterating = False
        self._portion: float | None = None
        self._outer: float | None = None
        self._is_over = False

    @contextmanager
    def stage(self, name: str, steps: int = 1, skip: bool = False) -> Iterator[None]:
        """A stage that is expected to take ``steps`` rounds of tasks. With ``skip``, the present one goes on."""
        if skip:
            yield
            return
        self._outer, self._is_over = None, False
        self._stage, self._since = name, time.perf_counter()
        self._steps, self._steps_done, self._iterating, self._portion = steps, 0, False, None
        self._emit(0.0)
        yield
        self._emit(1.0, finished=True)
        self.seconds[name], self._is_over = self._elapsed(), True

    def tasks(self, done: int, total: int) -> None:
        """``done`` of the ``total`` tasks of the present round have finished. That opens no stage that is over."""
        if not (self._iterating or self._is_over):
            self._emit((self._steps_done + done / total) / max(self._steps, self._steps_done + 1))
        self._steps_done += done == total

    def portion(self, done: int, total: int) -> None:
        """From here on the stage's bar counts large repeated steps, such as fits."""
        self._iterating = True
        self._portion = done / total
        self._emit(self._portion)

    def iteration(self, number: int, residual: float, fraction: float) -> None:
        """A solver's iteration has finished; from here on the solver drives the stage's bar."""
        self._iterating = True
        if self._outer is not None:
            self._emit(self._outer)
        else:
            self._emit(fraction if self._portion is None else self._portion, iteration=number, residual=residual)

    def round(self, number: int, residual: float | None, fraction: float | None) -> None:
        """An iteration that has solves inside it has finished. Their own iterations are not counted."""
        self._iterating = True
        self._outer = next(value for value in (self._portion, fraction, self._outer, 0.0) if value is not None)
        self._emit(self._outer, iteration=number, residual=residual)

    def conclude(self, result: T) -> T:
        """Hand the result to a listener that shows it."""
        if isinstance(self._listener, Shows):
            self._listener.end(result)
        return result

    def _elapsed(self) -> float:
        return self.seconds.get(self._stage, 0.0) + time.perf_counter() - self._since

    def _emit(
        self, fraction: float, finished: bool = False, iteration: int | None = None, residual: float | None = None
    ) -> None:
        if self._listener is not None and self._stage:
            self._listener(
                ProgressEvent(self._stage, fraction, self._elapsed(), finished, iteration, residual, self.rows)
            )
