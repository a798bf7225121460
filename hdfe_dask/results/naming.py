"""Chooses, orders and relabels the coefficients of a table or a figure."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from hdfe_dask.errors import FormulaError, listed, warn_of

Patterns = str | Sequence[str] | None

_TOKEN = re.compile(r"::|:\d\d\b|.", re.DOTALL)
_NO_LEVEL = re.compile(r"(poly|bs|cr|cc)\(.*\]|(C|factor)\(.*contr\.(?!treatment|SAS).*\]")
_CALL = re.compile(r"(?:C|factor|i)\((.*)\)", re.DOTALL)


def matching(names: Iterable[str], keep: Patterns, drop: Patterns, exact: bool = False) -> list[str]:
    """In the order of the patterns to ``keep``. They are names or regular expressions."""
    every = list(names)
    kept = _matched(every, keep, exact) if keep else every
    dropped = set(_matched(every, drop, exact))
    return [name for name in kept if name not in dropped]


def _ordered(names: list[str], order: Patterns, exact: bool) -> list[str]:
    """Those that a pattern matches come first. A pattern that is one of the names stands for just that."""
    first = (name for own in _patterns(order) for name in _matched(names, [own], exact or own in names))
    return list(dict.fromkeys([*first, *names]))


def rows_of(each: Sequence[Sequence[str]]) -> list[dict[str, str]]:
    """For each result, its names by the row that they are on. ``a:b`` and ``b:a`` share that of the first to come."""
    first, found = dict[tuple[str, ...], str](), []
    for names in each:
        own, present = dict[str, str](), set(names)
        for name in names:
            row = first.setdefault(tuple(sorted(parts_of(name))), name)
            own[name if row in own or row in present else row] = name
        found.append(own)
    return found


def shown_rows(rows: list[dict[str, str]], keep: Patterns, drop: Patterns, order: Patterns, exact: bool) -> list[str]:
    """Those of `rows_of` to show, in order. A row goes by any of its spellings."""
    spellings = {name: row for own in rows for row, name in own.items()}
    if idle := [own for own in _patterns(keep) if not _matched(list(spellings), [own], exact)]:
        warn_of(
            [f"keep matches no coefficient with {listed(list(map(repr, idle)))}. The names are {listed([*spellings])}."]
        )
    dropped = {spellings[name] for name in matching(spellings, drop, None, exact)} if drop else set()
    names = _ordered(matching(spellings, keep, None, exact), order, exact)
    return [row for row in dict.fromkeys(map(spellings.__getitem__, names)) if row not in dropped]


def one_line(text: object) -> str:
    return " ".join(str(text).splitlines())


def parts_of(name: str, between: str = ":") -> list[str]:
    """The factors of an interaction. The colons of a level, a time of day and a bracket divide nothing."""
    parts, depth = [""], 0
    for token in _TOKEN.findall(name):
        depth += (token in "([{") - (token in ")]}")
        parts = [*parts, ""] if token == between and not depth else [*parts[:-1], parts[-1] + token]
    return parts


def variable_of(term: str) -> str:
    """Without the call that makes it a factor."""
    return parts_of(match[1], ",")[0] if (match := _CALL.fullmatch(term)) else term


def as_level(part: str) -> tuple[str, str] | None:
    """The variable and the value of a dummy such as ``C(x)[T.a]`` or ``x::a``."""
    depth = 0
    for token in () if _NO_LEVEL.fullmatch(part) else _TOKEN.finditer(part):
        if token.start() and not depth and (token[0] == "::" or (token[0] == "[" and part[-1] == "]")):
            rest = part[token.end() :]
            return variable_of(part[: token.start()]), rest if token[0] == "::" else rest[:-1].removeprefix("T.")
        depth += (token[0] in "([{") - (token[0] in ")]}")
    return None


@dataclass(frozen=True)
class Labels:
    """``template`` writes a level from its ``variable`` and ``value``; without one, only a labelled variable's is.

    ``parts`` divides the names that cannot be told apart by their colons.
    """

    names: Mapping[str, str]
    template: str | None = None
    parts: Mapping[str, Sequence[str]] = field(default_factory=dict)

    @staticmethod
    def of(names: Any, template: str | None = None, option: str = "labels") -> Labels:
        if not isinstance(names or {}, Mapping):
            raise FormulaError(f"{option} must be a dict from names to text, as in {{'wage': 'Log wage'}}.")
        return Labels({str(name): one_line(text) for name, text in (names or {}).items()}, template)

    def __call__(self, name: str) -> str:
        if name in self.names:
            return self.names[name]
        found = list(map(self._part, parts := list(self.parts.get(name) or parts_of(name))))
        for other in (other for other in self.names if ":" in other and sorted(parts_of(other)) == sorted(parts)):
            return self.names[other]
        return name if found == parts else " × ".join(found)

    def _part(self, name: str) -> str:
        if name in self.names or (level := as_level(name)) is None:
            return self.names.get(name, name)
        variable, value = level
        if variable not in self.names and self.template is None:
            return name
        words = {"{variable}": self.names.get(variable, variable), "{value}": value}
        return re.sub("{variable}|{value}", lambda own: words[own[0]], self.template or "{variable} = {value}")


def _test(pattern: str, exact: bool, is_name: bool) -> Callable[[str], object]:
    """A name such as ``log(x)`` matches itself, though as a regular expression it would not."""
    if not exact and (not is_name or re.fullmatch(r"[\w.: ]+", pattern)):
        return re.compile(pattern).search
    return (lambda name: name == pattern) if exact else (lambda name: pattern in name)


def _patterns(patterns: Patterns) -> list[str]:
    return list(
        filter(None, patterns if isinstance(patterns, Iterable) and not isinstance(patterns, str) else [patterns])
    )


def _matched(names: list[str], patterns: Patterns, exact: bool) -> list[str]:
    try:
        found = (name for own in _patterns(patterns) for name in filter(_test(own, exact, own in names), names))
        return list(dict.fromkeys(found))
    except (re.error, TypeError) as error:
        raise FormulaError(
            f"keep, drop and order must be regular expressions, or lists of them ({error}). Escape brackets with a "
            "backslash, or pass exact_match=True."
        ) from None
