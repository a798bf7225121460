"""Turns terms into runs of columns, and decides which factors lose their base level."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import formulaic
import pandas as pd

from hdfe_dask.formula.compile import Variable
from hdfe_dask.formula.encoder import Encoder
from hdfe_dask.formula.model import INTERCEPT
from hdfe_dask.formula.parse import Formula, Term


@dataclass(frozen=True)
class Product:
    """Columns that are all products of one column of each variable; a flag marks a factor without its base."""

    variables: tuple[tuple[Variable, bool], ...]
    scale: float = 1.0


def distinct_products(encoder: Encoder, formulas: Sequence[Formula]) -> list[Product]:
    """Plain numeric columns come first and in their stored order, so that they need no copy."""
    every = dict.fromkeys(p for formula in formulas for group in products_by_role(encoder, formula) for p in group)
    stored = {Product(((entry.variable, False),)): entry.start for entry in encoder.numeric}
    return sorted(every, key=lambda product: stored.get(product, encoder.width))


def products_by_term(encoder: Encoder, formula: Formula) -> list[list[Product]]:
    """Those of each exogenous term."""
    coded = {factor.variable for factor in encoder.factors}
    return list(_by_term(formula.terms, (), coded, formula.has_bases).values())


def products_by_role(encoder: Encoder, formula: Formula) -> tuple[list[Product], ...]:
    """Those of the exogenous regressors, the endogenous ones, the instruments, and the outcome and offset."""
    coded = {factor.variable for factor in encoder.factors}
    spanned = formula.has_bases
    exogenous = [
        *[Product(((INTERCEPT, False),))] * formula.has_constant,
        *_products(formula.terms, (), coded, spanned),
    ]
    others = (_products(terms, formula.terms, coded, spanned) for terms in (formula.endogenous, formula.instruments))
    return exogenous, *others, [Product(((v, False),)) for v in (formula.outcome, formula.offset) if v]


def logical_notes(encoder: Encoder, formula: Formula) -> list[str]:
    """R codes true and false as a factor, with a column for each when the rest of its term is not in the model."""
    terms = [t for t in (*formula.terms, *formula.endogenous, *formula.instruments) if not _is_indicator(t)]
    held = {frozenset(term.variables) for term in terms} | {frozenset[Variable]()}
    notes = []
    for term in terms:
        lone = [v for v in term.variables if v in encoder.logical and frozenset(term.variables) - {v} not in held]
        if lone:
            ours, theirs = ([f"C({v.name})" if r and v in lone else v.name for v in term.variables] for r in (0, 1))
            notes.append(
                f"In {':'.join(ours)!r}, {lone[0].name!r} counts as 0 or 1, so the term is zero where that is false. R "
                f"would give false its own column too; for that, write {':'.join(theirs)!r}."
            )
    return notes


def _is_indicator(term: Term) -> bool:
    return any(variable.coding and variable.coding.prefix for variable in term.variables)


def _products(terms: Sequence[Term], before: Sequence[Term], coded: set[Variable], has_constant: bool) -> list[Product]:
    return [product for products in _by_term(terms, before, coded, has_constant).values() for product in products]


def _by_term(
    terms: Sequence[Term], before: Sequence[Term], coded: set[Variable], has_constant: bool
) -> dict[Term, list[Product]]:
    """formulaic decides, on a table of two rows, given the terms that come ``before``. ``i()`` decides for itself."""
    found = {
        term: [
            Product(
                tuple((v, v in coded and has_constant and len(term.variables) == 1) for v in term.variables), term.scale
            )
        ]
        for term in terms
    }
    plain = [term for term in (*before, *terms) if not _is_indicator(term)]
    is_additive = has_constant and all(len(term.variables) == 1 for term in plain)
    if not is_additive and any(coded.intersection(term.variables) for term in plain if term in found):
        variables = list(dict.fromkeys(variable for term in plain for variable in term.variables))
        alias = {variable: f"v{at}" for at, variable in enumerate(variables)}
        by_names = {frozenset(map(alias.get, term.variables)): term for term in plain}
        text = " + ".join([str(int(has_constant)), *(":".join(alias[v] for v in term.variables) for term in plain)])
        for entry in _structure(text, tuple(v in coded for v in variables)):
            term = by_names.get(frozenset(factor.expr for factor in entry.term.factors))
            if term in found:
                runs = (
                    [(variables[int(f.factor.expr[1:])], f.reduced) for f in scoped.factors]
                    for scoped in entry.scoped_terms
                )
                found[term] = [Product(tuple(run), term.scale) for run in runs if run]
    return found


@lru_cache(maxsize=64)
def _structure(text: str, are_factors: tuple[bool, ...]) -> Any:
    columns = {f"v{at}": pd.Categorical(["a", "b"]) if own else [0.0, 1.0] for at, own in enumerate(are_factors)}
    formula = formulaic.Formula(text, _ordering="none")
    return formulaic.model_matrix(formula, pd.DataFrame(columns), context={}).model_spec.structure
