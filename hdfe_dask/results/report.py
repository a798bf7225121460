"""A result with what a command was asked to add to it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from hdfe_dask.results.record import Record
from hdfe_dask.results.sheet import Sheet, Shown, number, p_value, plain


@dataclass(frozen=True)
class Report:
    """``additions`` has, for each fit of the ``result`` in order, further results by their names in the JSON."""

    result: Any
    additions: list[dict[str, Any]]

    @staticmethod
    def of(result: Any, following: Mapping[str, Callable[[Any], Any]]) -> Report:
        each = result.values() if isinstance(result, Mapping) else [result]
        return Report(result, [{name: make(fit) for name, make in following.items()} for fit in each])

    @property
    def parts(self) -> list[Any]:
        each = self.result.values() if isinstance(self.result, Mapping) else [self.result]
        return [part for fit, added in zip(each, self.additions, strict=True) for part in (fit, *added.values())]

    def to_dict(self) -> dict[str, Any]:
        content: dict[str, Any] = self.result.to_dict()
        for own, added in zip(content.get("models", {"": content}).values(), self.additions, strict=True):
            own |= {name: part.to_dict() for name, part in added.items()}
        return content

    def __str__(self) -> str:
        return "\n\n".join(map(str, self.parts))

    def _repr_html_(self) -> str:
        return "<br>".join(part._repr_html_() for part in self.parts)


@dataclass(frozen=True, repr=False)
class WaldTest(Shown):
    """The ``result`` of ``wald_test`` on some ``text``."""

    text: str
    result: Record

    def to_dict(self) -> dict[str, Any]:
        return dict(plain({"restrictions": self.text, **self.result}))

    def _sheet(self) -> Sheet:
        own = self.result
        line = f"F({own.df1}, {own.df2:.6g}) = {number(own.statistic, 4)} ({p_value(own.pvalue)})"
        return Sheet(f"Wald test: {self.text}", (), [[]], tests=[line])
