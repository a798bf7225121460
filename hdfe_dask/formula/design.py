"""The columns of a model, and how stored numbers and factor codes expand into them."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Array, Backend, Host
from hdfe_dask.columns.spelling import Spelling, label
from hdfe_dask.errors import FormulaError
from hdfe_dask.formula.adoption import AXIS, Adoption
from hdfe_dask.formula.blocks import Block, Contrasts, Dummies, Marks, Stored
from hdfe_dask.formula.compile import Variable
from hdfe_dask.formula.encoder import Encoder, Numeric
from hdfe_dask.formula.levels import Levels, Marked, coded, named_base
from hdfe_dask.formula.nodes import inputs
from hdfe_dask.formula.parse import Formula
from hdfe_dask.formula.products import distinct_products, products_by_role, products_by_term

Indicators = tuple[tuple[str, tuple[tuple[str, str | None], ...]], ...]
"""For each ``i()`` term: its text, and each level with its column's name, or None for a reference level."""

CodedTerms = tuple[tuple[tuple[str, ...], tuple[tuple[str, ...], ...], tuple[str, ...]], ...]
"""For each term with a factor: its variables, the names of each one's columns, and the levels that are references."""


@dataclass(frozen=True)
class Roles:
    """What one formula makes of a design's columns, by their positions.

    ``bases`` are those of named base levels that the coding keeps. Among collinear columns, they go first. So do the
    cells of ``sunab``, whose loss is an error: a control that gave way would leave them an arbitrary meaning.
    """

    exogenous: tuple[int, ...]
    endogenous: tuple[int, ...]
    instruments: tuple[int, ...]
    outcome: int
    indicators: Indicators = ()
    terms: tuple[tuple[int, ...], ...] = ()
    offset: int | None = None
    bases: frozenset[int] = frozenset()
    coded: CodedTerms = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Design:
    """The columns of one or more formulas.

    Attributes:
        names: one for each column.
        origin: what was subtracted from the stored numbers.
        products: (scale, blocks) for each run of columns; None when the stored columns are the design.
        rounding: for each column, the relative rounding error of the data as they were given.
        inputs: for each column, the columns of the data that it is made from.
        makers: for each column, its scale and the names of the variables that it is a product of.
        single: whether the numbers are stored as float32.
        roles: one for each formula.
        constant: marks the columns that span the constant, and so must not be centred.
        former_names: from what format version 1 called a column to its name, where a level's label has changed.
        adoption: the cohorts of its ``sunab`` term, if it has one.
    """

    names: tuple[str, ...]
    origin: Host
    products: tuple[tuple[float, tuple[Block, ...]], ...] | None
    rounding: Host
    inputs: tuple[frozenset[str], ...]
    makers: tuple[tuple[float, tuple[str, ...]], ...]
    single: bool
    roles: tuple[Roles, ...]
    constant: Host
    former_names: Mapping[str, str]
    adoption: Adoption | None = None

    @property
    def width(self) -> int:
        return len(self.names)

    @property
    def shift(self) -> Host:
        """What must be added to an expanded row to get its true values."""
        return self.origin if self.products is None else np.zeros(self.width)

    def with_dummies(self, name: str, codes: Host) -> Design:
        """With further columns that mark the ``codes`` of the factor ``name``."""
        return replace(
            self,
            names=(*self.names, *(f"{name}[{code}]" for code in codes)),
            products=(*self.runs, (1.0, (Dummies(name, codes),))),
            rounding=np.r_[self.rounding, np.zeros(len(codes))],
            inputs=(*self.inputs, *[frozenset[str]()] * len(codes)),
            constant=np.r_[self.constant, np.ones(len(codes), bool)],
        )

    def part(self, stored: Collection[int], factors: Collection[str]) -> tuple[Design, Host]:
        """`only` the columns that hold some stored columns or factors."""
        holds = (any(_holds(block, stored, factors) for block in blocks) for _, blocks in self.runs)
        return self.only(list(itertools.compress(itertools.count(), holds)))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "derived"}

    @cached_property
    def derived(self) -> dict[Hashable, Any]:
        """For what the tasks of one process work out from the design alone."""
        return {}

    def only(self, runs: Sequence[int]) -> tuple[Design, Host]:
        """Some runs of columns: a design that only expands, and their positions."""
        widths = [math.prod(block.width for block in blocks) for _, blocks in self.runs]
        starts = [0, *itertools.accumulate(widths)]
        columns = [at for run in runs for at in range(starts[run], starts[run + 1])]
        names, products = tuple(self.names[at] for at in columns), tuple(self.runs[run] for run in runs)
        return replace(self, names=names, products=products), np.array(columns, int)

    def with_mixtures(self, shares: Mapping[str, Host]) -> Design:
        """With one more code for each factor, which stands for a mixture of its codes in these shares."""

        def mixed(block: Block) -> Block:
            if isinstance(block, Stored):
                return block
            coding = block.rows(np, None, {block.name: np.arange(len(shares[block.name]))}).astype(float)
            return Contrasts(block.name, np.vstack([coding, shares[block.name] @ coding]))

        return replace(self, products=tuple((scale, tuple(map(mixed, blocks))) for scale, blocks in self.runs))

    @property
    def runs(self) -> tuple[tuple[float, tuple[Block, ...]], ...]:
        return ((1.0, (Stored(slice(0, self.width)),)),) if self.products is None else self.products

    def storage_rounding(self, mean: Host, spread: Host, weight: float) -> Host:
        """For each column, a bound on the norm of the error that float32 storage put in it."""
        if not self.single:
            return np.zeros(self.width)
        # A plain column was rounded about its origin, which lies among its values.
        distance = mean - self.shift if self.products is None else np.minimum(np.abs(mean), 10 * spread / weight**0.5)
        bound: Host = float(np.finfo(np.float32).eps) * np.hypot(spread, distance * weight**0.5)
        return bound

    @property
    def is_stored(self) -> bool:
        return self.products is None

    def expand(self, backend: Backend, values: Array, factors: Mapping[str, Array]) -> Array:
        if self.products is None:
            return values
        xp, size = backend.xp, len(values)
        if values.dtype != np.float64:
            values = values + xp.asarray(self.origin)
        out, (marks, others) = xp.zeros((size, self.width)), self._plan
        if marks is not None:
            marks.write(xp, factors, out)
        for start, scale, blocks in others:
            columns = blocks[0].rows(xp, values, factors)
            for block in blocks[1:]:
                columns = (block.rows(xp, values, factors)[:, :, None] * columns[:, None, :]).reshape(size, -1)
            out[:, start : start + columns.shape[1]] = columns if scale == 1 else scale * columns
        return out

    @cached_property
    def _plan(self) -> tuple[Marks | None, list[tuple[int, float, tuple[Block, ...]]]]:
        """The plain dummies, and the other runs with their first columns."""
        plain, others, start = [], [], 0
        for scale, blocks in self.runs:
            if scale == 1 and len(blocks) == 1 and isinstance(blocks[0], Dummies):
                plain.append((start, blocks[0]))
            else:
                others.append((start, scale, blocks))
            start += math.prod(block.width for block in blocks)
        if plain and others:
            return Marks.of(plain, spare=others[0][0]), others
        return None, others + [(start, 1.0, (block,)) for start, block in plain]


def _holds(block: Block, stored: Collection[int], factors: Collection[str]) -> bool:
    if isinstance(block, Stored):
        return any(block.columns.start <= at < block.columns.stop for at in stored)
    return block.name in factors


def build_design(
    encoder: Encoder, formulas: Sequence[Formula], levels: Mapping[str, Levels], single: frozenset[str]
) -> Design:
    """Every distinct column of the formulas, once. ``single`` names the columns that float32 has rounded."""
    stored = {entry.variable: entry for entry in encoder.numeric}
    factors = {factor.variable: factor for factor in encoder.factors}
    names: list[str] = []
    runs: list[tuple[float, tuple[Block, ...]]] = []
    former = dict[str, str]()
    rounding, sources, spans, indicators, with_factors, bases = [], [], {}, {}, {}, set()
    adoption = _adoption(formulas, levels)

    def marked(variable: Variable, reduced: bool) -> Marked:
        if variable in stored:
            return _numeric_block(stored[variable])
        if adoption is not None and variable.name == adoption.name:
            return adoption.coded(levels[variable.name])
        return coded(factors[variable], levels[variable.name], reduced)

    for product in distinct_products(encoder, formulas):
        every = [marked(*own) for own in product.variables]
        parts, axis = [own[:2] for own in every], every[0][2]
        combined = [":".join(own[::-1]) for own in itertools.product(*(own for _, own in parts[::-1]))]
        spans[product] = range(len(names), len(names) + len(combined))
        for v in (
            v
            for v, _ in product.variables
            if v in factors and factors[v].spelling != Spelling() and levels[v.name].former.type != pa.date32()
        ):
            old = dict(zip(levels[v.name].labels, map(label, levels[v.name].former.to_pylist()), strict=True))
            former |= {_respelt(name, old): name for name in combined}
        for at, (v, reduced) in enumerate(product.variables):
            if v in factors and not reduced and (base := named_base(factors[v], levels[v.name])) is not None:
                places = np.unravel_index(np.arange(len(combined)), [len(own) for _, own in parts], order="F")[at]
                bases.update((len(names) + np.flatnonzero(places == base)).tolist())
        if product.variables[0][0].staggering:
            bases.update(spans[product])
        if axis and len(combined) == len(parts[0][1]):
            named, first = dict(zip(parts[0][1], combined, strict=True)), product.variables[0][0]
            title = AXIS if first.staggering else first.name
            indicators[product] = title, tuple((place, named.get(own or "")) for place, own in axis)
        if combined:
            names += combined
            if any(v in factors and not v.staggering for v, _ in product.variables):
                left = (
                    _references(own, levels, is_reduced)
                    for own, (_, is_reduced) in zip(every, product.variables, strict=True)
                )
                variables, each = tuple(v.name for v, _ in product.variables), tuple(tuple(own) for _, own in parts)
                with_factors[product] = variables, each, tuple(itertools.chain(*left))
            _append(runs, product.scale, tuple(block for block, _ in parts))
            coarse = any(v in stored and v.bare and inputs(v.node)[0] in single for v, _ in product.variables)
            rounding += [float(np.finfo(np.float32).eps) if coarse else 0.0] * len(combined)
            sources += [frozenset(name for v, _ in product.variables if v in stored for name in inputs(v.node))] * len(
                combined
            )
    roles = []
    for formula in formulas:
        groups = products_by_role(encoder, formula)
        exogenous, endogenous, instruments, outcome = (
            tuple(at for product in group for at in spans[product]) for group in groups
        )
        for name, count in Counter(names[at] for at in exogenous + endogenous).items():
            if count > 1:
                raise FormulaError(f"Two regressors would both be named {name!r}. Remove one, or rename the column.")
        axes = tuple(indicators[product] for product in groups[0] + groups[1] if product in indicators)
        terms = tuple(
            tuple(at for product in own for at in spans[product]) for own in products_by_term(encoder, formula)
        )
        held = tuple(with_factors[own] for own in itertools.chain(*groups) if own in with_factors)
        offset = [*outcome, None][1]
        roles.append(Roles(exogenous, endogenous, instruments, outcome[0], axes, terms, offset, frozenset(bases), held))
    as_stored = runs == [(1.0, (Stored(slice(0, encoder.width)),))]
    constant = np.arange(len(names)) < encoder.model.has_constant
    return Design(
        tuple(names),
        encoder.origin,
        None if as_stored else tuple(runs),
        np.array(rounding),
        tuple(sources),
        tuple((own.scale, tuple(v.name for v, _ in own.variables)) for own, span in spans.items() for _ in span),
        encoder.dtype == np.float32,
        tuple(roles),
        constant,
        former,
        adoption,
    )


def _references(marked: Marked, levels: Mapping[str, Levels], is_reduced: bool) -> Iterable[str]:
    """The levels that no column marks. Other contrasts than dummies depend on all the levels."""
    block, _, axis = marked
    if isinstance(block, Stored):
        return ()
    own = levels[block.name]
    if isinstance(block, Dummies):
        return itertools.compress(own.labels, ~np.isin(own.codes, block.codes))
    return (
        itertools.compress(own.labels, np.count_nonzero(block.coding[own.codes], axis=1) == 0)
        if axis
        else own.labels * is_reduced
    )


def _adoption(formulas: Sequence[Formula], levels: Mapping[str, Levels]) -> Adoption | None:
    """The formulas have the same ``sunab`` term, if any."""
    for variable in filter(None, (formula.staggered for formula in formulas)):
        assert variable.staggering is not None
        is_calendar = all(own.has_dummies_of(inputs(variable.node)[1]) for own in formulas)
        return Adoption.of(variable.name, variable.staggering, levels[variable.name], is_calendar)
    return None


def _append(runs: list[tuple[float, tuple[Block, ...]]], scale: float, blocks: tuple[Block, ...]) -> None:
    """Neighbouring stored columns are copied as one."""
    match runs[-1:], scale, blocks:
        case [(1.0, (Stored(before),))], 1.0, (Stored(after),) if before.stop == after.start:
            runs[-1] = (1.0, (Stored(slice(before.start, after.stop)),))
        case _:
            runs.append((scale, blocks))


def _respelt(name: str, labels: Mapping[str, str]) -> str:
    return re.sub(
        r"(?<=::)[^:]+(:\d\d)*|(?<=\[T\.)[^\]]+|(?<=\[)(?!T\.)[^\]]+", lambda own: labels.get(own[0], own[0]), name
    )


def _numeric_block(entry: Numeric) -> Marked:
    columns = slice(entry.start, entry.start + len(entry.labels))
    return Stored(columns), [entry.variable.name + suffix for suffix in entry.labels], []
