"""The columns of a model, and how stored numbers and factor codes expand into them."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms.contrasts import TreatmentContrasts

from hdfe_dask.backend import Array, Backend, Host
from hdfe_dask.errors import DataError, FormulaError
from hdfe_dask.formula.compile import Variable
from hdfe_dask.formula.model import INTERCEPT, Encoder, Factor, Numeric

MOST_COLUMNS = 5000


@dataclass(frozen=True)
class Product:
    """Columns that are all products of one column of each variable; a flag marks a factor without its base."""

    variables: tuple[tuple[Variable, bool], ...]
    scale: float = 1.0


@dataclass(frozen=True)
class Levels:
    """A factor's levels in the sample, in order, and for each global code its level's position, or −1."""

    values: list[Any]
    position: Host


@dataclass(frozen=True)
class _Stored:
    columns: slice

    def rows(self, xp: Any, values: Array, factors: Mapping[str, Array]) -> Array:
        return values[:, self.columns]


@dataclass(frozen=True)
class _Dummies:
    """``codes`` lists the global code that each column marks."""

    name: str
    codes: Host

    def rows(self, xp: Any, values: Array, factors: Mapping[str, Array]) -> Array:
        return factors[self.name][:, None] == xp.asarray(self.codes)


@dataclass(frozen=True)
class _Contrasts:
    """``coding`` has a row for each global code."""

    name: str
    coding: Host

    def rows(self, xp: Any, values: Array, factors: Mapping[str, Array]) -> Array:
        return xp.take(xp.asarray(self.coding), factors[self.name], axis=0)


_Block = _Stored | _Dummies | _Contrasts


@dataclass(frozen=True)
class Design:
    """The regressors, then the outcome.

    Attributes:
        names: one for each column.
        origin: what was subtracted from the stored numbers.
        products: (scale, blocks) for each run of columns; None when the stored columns are the design.
        rounding: for each column, the relative rounding error of the data as they were given.
        single: whether the numbers are stored as float32.
    """

    names: tuple[str, ...]
    origin: Host
    products: tuple[tuple[float, tuple[_Block, ...]], ...] | None
    rounding: Host
    single: bool

    @property
    def width(self) -> int:
        return len(self.names)

    @property
    def shift(self) -> Host:
        """What must be added to an expanded row to get its true values."""
        return self.origin if self.products is None else np.zeros(self.width)

    def storage_rounding(self, mean: Host, spread: Host, weight: float) -> Host:
        """For each column, a bound on the norm of the error that float32 storage put in it."""
        if not self.single:
            return np.zeros(self.width)
        # A plain column was rounded about its origin, which lies among its values.
        distance = mean - self.shift if self.products is None else np.minimum(np.abs(mean), 10 * spread / weight**0.5)
        bound: Host = float(np.finfo(np.float32).eps) * np.hypot(spread, distance * weight**0.5)
        return bound

    def expand(self, backend: Backend, values: Array, factors: Mapping[str, Array]) -> Array:
        if self.products is None:
            return values
        xp, size = backend.xp, len(values)
        if values.dtype != np.float64:
            values = values + xp.asarray(self.origin)
        out, start = xp.empty((size, self.width)), 0
        for scale, blocks in self.products:
            columns = blocks[0].rows(xp, values, factors)
            for block in blocks[1:]:
                columns = (block.rows(xp, values, factors)[:, :, None] * columns[:, None, :]).reshape(size, -1)
            out[:, start : start + columns.shape[1]] = columns if scale == 1 else scale * columns
            start += columns.shape[1]
        return out


def products_of(encoder: Encoder) -> list[Product]:
    """The design's runs of columns. formulaic decides which factors lose their base level."""
    formula = encoder.model.formula
    products = [Product(((INTERCEPT, False),))] * encoder.model.has_constant
    if not encoder.factors:
        products += [Product(tuple((v, False) for v in term.variables), term.scale) for term in formula.terms]
    else:
        alias = {variable: f"v{at}" for at, variable in enumerate(encoder.model.variables)}
        by_alias, coded = {name: variable for variable, name in alias.items()}, {f.variable for f in encoder.factors}
        sample = pd.DataFrame(
            {name: pd.Categorical(["a", "b"]) if v in coded else [0.0, 1.0] for v, name in alias.items()}
        )
        terms = [":".join(alias[variable] for variable in term.variables) for term in formula.terms]
        text = " + ".join(["1" if formula.intercept or formula.effects else "0", *terms])
        structure = formulaic.model_matrix(text, sample, context={}).model_spec.structure
        scales = {frozenset(map(alias.get, term.variables)): term.scale for term in formula.terms}
        for entry in structure:
            scale = scales.get(frozenset(factor.expr for factor in entry.term.factors), 1.0)
            for scoped in filter(lambda scoped: scoped.factors, entry.scoped_terms):
                products.append(Product(tuple((by_alias[f.factor.expr], f.reduced) for f in scoped.factors), scale))
    return [*products, Product(((formula.outcome, False),))]


def check_width(encoder: Encoder, products: Sequence[Product], levels: Mapping[str, int]) -> int:
    """The number of columns, given each factor's number of levels; refused when it passes the limit."""
    sizes = {entry.variable.name: len(entry.labels) for entry in encoder.numeric} | dict(levels)
    width = sum(math.prod(max(sizes[v.name] - reduced, 0) for v, reduced in product.variables) for product in products)
    if width - 1 <= MOST_COLUMNS:
        return width
    message = f"The design would have more than {MOST_COLUMNS:,} columns, which is the limit."
    if levels:
        factor = max(encoder.factors, key=lambda factor: levels[factor.variable.name])
        name = factor.variable.name
        message += (
            f" {name!r} alone has at least {levels[name]:,} levels. Absorb it instead, by writing it after the bar: "
            f"'y ~ x | {factor.key[0].lstrip(chr(0))}'."
        )
        if factor.variable.bare:
            message += " If it should hold numbers, convert it: it is stored as text or as categories."
    raise FormulaError(message)


def build_design(
    encoder: Encoder, products: Sequence[Product], levels: Mapping[str, Levels], single: frozenset[str]
) -> Design:
    """``single`` names the columns that the source holds as float32."""
    stored = {entry.variable: entry for entry in encoder.numeric}
    factors = {factor.variable: factor for factor in encoder.factors}
    names: list[str] = []
    runs, rounding = [], []
    for product in products:
        parts = [
            _numeric_block(stored[v]) if v in stored else _factor_block(factors[v], levels[v.name], reduced)
            for v, reduced in product.variables
        ]
        combined = [":".join(labels[::-1]) for labels in itertools.product(*(labels for _, labels in parts[::-1]))]
        if combined:
            names += combined
            runs.append((product.scale, tuple(block for block, _ in parts)))
            coarse = any(v in stored and v.bare and v.name in single for v, _ in product.variables)
            rounding += [float(np.finfo(np.float32).eps) if coarse else 0.0] * len(combined)
    for name, count in Counter(names[:-1]).items():
        if count > 1:
            raise FormulaError(f"Two regressors would both be named {name!r}. Rename the column.")
    plain = [(1.0, (_numeric_block(entry)[0],)) for entry in encoder.numeric]
    as_stored = not encoder.factors and runs == plain
    return Design(
        tuple(names),
        encoder.origin,
        None if as_stored else tuple(runs),
        np.array(rounding),
        encoder.dtype == np.float32,
    )


def label(value: Any) -> str:
    """A level as it appears in a name: a whole number has no '.0'."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() and abs(value) < 1e16 else str(value)


def _numeric_block(entry: Numeric) -> tuple[_Block, list[str]]:
    columns = slice(entry.start, entry.start + len(entry.labels))
    return _Stored(columns), [entry.variable.name + suffix for suffix in entry.labels]


def _factor_block(factor: Factor, levels: Levels, reduced: bool) -> tuple[_Block, list[str]]:
    name, coding = factor.variable.name, factor.variable.coding
    contrasts = (coding and coding.contrasts) or TreatmentContrasts()
    codes = np.argsort(levels.position)[np.count_nonzero(levels.position < 0) :].astype(np.int32)
    if len(levels.values) == 1:
        # Kept as a column, so that it is named among the collinear regressors rather than vanishing.
        return _Dummies(name, codes), [f"{name}[{label(levels.values[0])}]"]
    try:
        fields = list(contrasts.get_coding_column_names(levels.values, reduced_rank=reduced))
        block: _Block
        if isinstance(contrasts, TreatmentContrasts):
            code_of = dict(zip(levels.values, codes, strict=True))
            block = _Dummies(name, np.array([code_of[field] for field in fields], np.int32))
        else:
            matrix = np.asarray(contrasts.get_coding_matrix(levels.values, reduced_rank=reduced), float)
            block = _Contrasts(name, matrix[levels.position])
    except ValueError as error:
        shown = ", ".join(map(repr, levels.values[:8]))
        raise DataError(f"Cannot code {name!r}: {error} Its levels in the sample start {shown}.") from None
    pattern = contrasts.get_factor_format(levels.values, reduced_rank=reduced)
    return block, [pattern.format(name=name, field=label(field)) for field in fields]
