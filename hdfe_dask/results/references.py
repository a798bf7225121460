"""The levels that a result's dummies are measured against, and where results differ in them."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

from hdfe_dask.formula.design import CodedTerms
from hdfe_dask.results.naming import as_level, parts_of, variable_of


@dataclass(frozen=True)
class FactorTerm:
    """A term with a factor. ``columns`` has the parts of each column's name, one for each of the ``variables``.

    Its coding leaves out the ``omitted`` levels. The ``explained`` ones were dropped as collinear, and so are
    references too; one that the effects absorb is not, since its loss changes the meaning of no other.
    """

    variables: tuple[str, ...]
    columns: Mapping[str, tuple[str, ...]]
    omitted: tuple[str, ...]
    explained: tuple[str, ...] = ()


def factor_terms(terms: CodedTerms, explained: Collection[str] = ()) -> tuple[FactorTerm, ...]:
    found = []
    for variables, each, omitted in terms:
        columns = {":".join(parts): parts for parts in itertools.product(*each)}
        lost = (filter(None, map(as_level, columns[name])) for name in explained if name in columns)
        levels = tuple(" × ".join(level for _, level in own) for own in lost)
        found.append(FactorTerm(tuple(map(variable_of, variables)), columns, omitted, levels))
    return tuple(found)


def unlike_references(
    terms: Sequence[Sequence[FactorTerm]], shown: Sequence[Iterable[str]]
) -> dict[tuple[str, ...], list[list[str] | None]]:
    """By their variables, the terms whose references differ between results, with each result's, or None."""
    each = [_bearing_on(names, own) for own, names in zip(terms, shown, strict=True)]
    titles = {frozenset(term.variables): term.variables for own in terms[::-1] for term in own}
    every = {key: [own.get(key) for own in each] for own in each for key in own}
    unlike = {key: own for key, own in every.items() if len({frozenset(x) for x in own if x is not None}) > 1}
    return {
        titles[key]: own
        for key, own in unlike.items()
        if not any(other < key and same == own for other, same in unlike.items())
    }


def _bearing_on(shown: Iterable[str], terms: Sequence[FactorTerm]) -> dict[frozenset[str], list[str]]:
    """The references of the terms shown, and of their interactions: in ``g * x``, that of ``g`` defines ``x`` too."""
    known = {name: term.variables for term in terms for name in term.columns}
    seen = {frozenset(known.get(name) or parts_of(name)) for name in shown} if terms else set()
    every = {frozenset(term.variables): [*term.omitted, *term.explained] for term in terms}
    return {key: levels for key, levels in every.items() if any(own <= key for own in seen)}
