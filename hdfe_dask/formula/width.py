"""Refuses a design of too many columns, at each point at which more is known of it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

from hdfe_dask.errors import FormulaError
from hdfe_dask.formula.encoder import Encoder
from hdfe_dask.formula.expansion import MOST_COLUMNS, TOO_WIDE
from hdfe_dask.formula.model import SPLIT
from hdfe_dask.formula.nodes import Basis, Node
from hdfe_dask.formula.products import Product


def check_terms(encoder: Encoder, levels: Mapping[str, int]) -> None:
    """By a lower bound, before the terms are coded or their bases settled. A factor has ``levels``, or else two."""
    sizes = {entry.variable.name: _least_columns(entry.variable.node) for entry in encoder.numeric}
    levels = {factor.variable.name: max(levels.get(factor.variable.name, 0), 2) for factor in encoder.factors}
    sizes |= {name: count - 1 for name, count in levels.items()}
    width = 0
    for names in _margins(encoder):
        width += math.prod(map(sizes.__getitem__, names))
        if width > MOST_COLUMNS:
            raise _too_wide(encoder, levels)


def check_width(encoder: Encoder, products: Sequence[Product], levels: Mapping[str, int]) -> int:
    """The number of columns, given each factor's number of levels."""
    sizes = {entry.variable.name: len(entry.labels) for entry in encoder.numeric} | dict(levels)
    width = sum(math.prod(max(sizes[v.name] - reduced, 0) for v, reduced in product.variables) for product in products)
    if width - 1 > MOST_COLUMNS:
        raise _too_wide(encoder, levels)
    return width


def _margins(encoder: Encoder) -> Iterator[frozenset[str]]:
    """Each term, and what is left of it without some of its factors, once each and except the constant.

    A term spans all of these. With each factor less one level, no two share a column, so their columns add up.
    """
    factors, seen = {factor.variable.name for factor in encoder.factors}, {frozenset[str]()}
    for formula in encoder.model.formulas:
        for term in (*formula.terms, *formula.endogenous, *formula.instruments):
            omits = any(v.coding and v.coding.omits for v in term.variables)
            pending = [(frozenset(v.name for v in term.variables), "")]
            while pending:
                whole, removed = pending.pop()
                if (names := whole - {removed}) not in seen:
                    seen.add(names)
                    yield names
                    pending += [] if omits else [(names, name) for name in names & factors]


def _least_columns(node: Node) -> int:
    options = dict(node.options) if isinstance(node, Basis) else {}
    return int(max(options.get("df") or 0, options.get("degree") or 0, len(options.get("knots") or ()), 1))


def _too_wide(encoder: Encoder, levels: Mapping[str, int]) -> FormulaError:
    factors = [factor for factor in encoder.factors if factor.variable.name != SPLIT]
    factor = max(factors, key=lambda factor: levels[factor.variable.name], default=None)
    if factor is None or levels[factor.variable.name] <= 2:
        return FormulaError(f"{TOO_WIDE} Use fewer interactions, or smaller bases.")
    name = factor.variable.name
    cure = " If it should hold numbers, convert it: it is stored as text or as categories." * factor.variable.bare
    return FormulaError(
        f"{TOO_WIDE} {name!r} alone has at least {levels[name]:,} levels. Absorb it instead, by writing it after the "
        f"bar: 'y ~ x | {factor.key[0].lstrip(chr(0))}'.{cure}"
    )
