"""The exceptions that the library raises, each with the exit status of the ``hdfe`` command."""

import difflib
import importlib
import inspect
import itertools
import traceback
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from types import FrameType
from typing import Any


class _Brief:
    def _render_traceback_(self) -> list[str]:
        """IPython shows these lines in place of the frames: the user's own, and then the message."""
        assert isinstance(self, BaseException)
        frames = traceback.extract_tb(self.__traceback__)
        outer = itertools.takewhile(lambda own: not own.filename.startswith(str(Path(__file__).parent)), frames)
        lines = [f"line {own.lineno}: {own.line}" for own in outer if "IPython" not in own.filename]
        return [*lines, f"\x1b[31m{type(self).__name__}\x1b[0m: {self}"]


class NotOffered(_Brief, AttributeError):
    """An attribute that is missing, with what to write instead if that is known."""


class HdfeError(_Brief, Exception):
    """Base of every error that the library raises on purpose."""

    exit_status = 2


class FormulaError(HdfeError, ValueError):
    """The formula or an option is malformed, or names something that the data lack."""


class DataError(HdfeError, ValueError):
    """The data cannot be read, or cannot support the model."""


class ConvergenceError(HdfeError, RuntimeError):
    """An iteration stopped before it reached its tolerance."""

    exit_status = 3


class DeviceError(HdfeError, RuntimeError):
    """The device, the cluster or the scratch disk cannot do the work."""

    exit_status = 4


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to a mistyped one, or else lists the known names."""
    names = list(known)
    by_case = {other.casefold(): other for other in names}
    nearest = difflib.get_close_matches(name.casefold(), by_case, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {by_case[nearest[0]]!r}?"
    return f"Choose from {listed(list(map(repr, names)))}."


def listed(names: Sequence[str], most: int = 12, separator: str = ", ") -> str:
    """The first few, and how many more there are."""
    return separator.join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def optional_module(name: str, extra: str, reason: str) -> Any:
    """A library that only some data need, for the ``reason`` given."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise DataError(
            f"{reason}, which needs the package {name}. Install it (pip install {name}, or this library's extra "
            f"[{extra}]), on a cluster's workers too."
        ) from None


def require_choice(option: str, value: object, choices: Iterable[str]) -> None:
    """Refuse an option's value unless it is one of ``choices``."""
    allowed = list(choices)
    if not isinstance(value, str) or value not in allowed:
        raise FormulaError(f"{option}={value!r} is not known. {suggest(str(value), allowed)}")


def require_column(**options: object) -> None:
    """Refuse each option that is given and is not a name."""
    for option, value in options.items():
        if not isinstance(value, (str, type(None))):
            raise FormulaError(f"{option} must be the name of a column, not a {type(value).__name__}.")


def users_frame() -> tuple[FrameType | None, int]:
    """The nearest frame outside this package, and its ``stacklevel`` for a warning by the caller."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == __package__:
        frame, level = frame.f_back, level + 1
    return frame, level


def warn_of(notes: Iterable[str]) -> None:
    """For the notes of a call whose result has no place for them."""
    for note in notes:
        warnings.warn(note, stacklevel=users_frame()[1])
