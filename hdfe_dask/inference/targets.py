"""Which partial effects a formula has, and what moves with each variable."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Host
from hdfe_dask.columns.text import decimals
from hdfe_dask.cpu import CPU
from hdfe_dask.derived.definitions import Derived, Shift
from hdfe_dask.errors import FormulaError, suggest
from hdfe_dask.formula.context import Function
from hdfe_dask.formula.design import Design
from hdfe_dask.formula.encoder import Factor, Numeric
from hdfe_dask.formula.evaluate import Evaluator
from hdfe_dask.formula.levels import named_base
from hdfe_dask.formula.nodes import Basis, Column, Exact, Node, inputs, leaves, walk
from hdfe_dask.formula.parse import Term
from hdfe_dask.inference.tangents import parts, sloped
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.shard import Shard

Wanted = str | Collection[str] | None


class Survey(NamedTuple):
    """Of the stored columns' finite values: the weighted sums, the weights, and how many are neither 0 nor 1.

    Of factors: each code's weight.
    """

    sums: Host
    weights: Host
    other: Host
    shares: dict[str, Host]

    @property
    def means(self) -> Host:
        found: Host = self.sums / np.where(self.weights > 0, self.weights, 1.0)
        return found


@dataclass(frozen=True)
class Target:
    """One partial effect: the derivative ``by`` a column or a term, or else the difference between two settings.

    Attributes:
        part: the design's ``columns`` that change, as a design of their own.
        followers: the stored variables that move, and ``stored`` the column of one that is the variable itself.
        ends: for a difference, the two values of each column or expression that is set.
        factors: the factors that are the variable, and the ``codes`` that they are set to.
        is_term: whether the variable is a regressor by itself.
        is_stuck: whether it is also inside a computed factor or an `Exact` part, which cannot follow it.
        has_unit: false if the variable has no derivative, and no term can stand for it.
        base: for a level, its factor and the level that it is compared with.
    """

    name: str
    part: Design
    columns: Host
    followers: tuple[Numeric, ...]
    stored: int | None
    factors: tuple[str, ...]
    is_term: bool
    is_stuck: bool
    has_unit: bool = True
    by: Node | None = None
    ends: Mapping[Node, tuple[float, float]] = field(default_factory=dict)
    codes: tuple[int, int] = (0, 1)
    base: tuple[str, str] | None = None


class Variables:
    """The variables in some ``terms`` of a panel's one formula; by default, in its exogenous ones.

    Attributes:
        sources: where each input of an expression is stored.
        smooth: the stored expressions, but for those that turn a number or a text into 0 or 1: these are dummies.
    """

    def __init__(self, panel: Panel, terms: Sequence[Term] | None = None) -> None:
        encoder, (formula,) = panel.source.bound.encoder, panel.model.formulas
        formula.refuse_staggered("partial_effects")
        sizes = {name: len(keys) for name, keys in panel.source.factor_keys.items()}
        self.survey = Survey(*panel.reduce("survey", partial(_survey, encoder.origin, sizes)))
        self._panel, self._formula, self._logical = panel, formula, encoder.logical
        self._terms = formula.terms if terms is None else terms
        self._used = list(dict.fromkeys(v for term in self._terms for v in term.variables))
        self._factors = [factor for factor in encoder.factors if factor.variable in self._used]
        self._nodes = {
            v: v.node for v in (*(e.variable for e in encoder.numeric), *(f.variable for f in encoder.factors))
        }
        plain = [entry for entry in encoder.numeric if entry.variable.bare or entry.variable in encoder.spare]
        computed = [e for e in encoder.numeric if e.variable in (*self._used, formula.offset) and not e.variable.bare]
        self.sources: dict[Node, int] = {entry.variable.node: entry.start for entry in plain}
        self._dummies = list(filter(self._is_dummy, computed))
        self.smooth = [entry for entry in computed if entry not in self._dummies]
        self._inputs = plain

    def targets(self, wanted: Wanted) -> list[Target]:
        wanted = [wanted] if isinstance(wanted, str) else wanted
        if wanted is not None and not (isinstance(wanted, Collection) and all(isinstance(own, str) for own in wanted)):
            raise FormulaError(f"variables={wanted!r} must be a name or a list of names.")
        found = dict(self._by_variable())
        known = [*found, *(target.name for own in found.values() for target in own)]
        for name in (name for name in wanted or () if name not in known):
            raise FormulaError(f"There is no partial effect of {name!r}. {suggest(name, dict.fromkeys(known))}")
        chosen = [
            (name, t) for name, own in found.items() for t in own if wanted is None or {name, t.name} & set(wanted)
        ]
        self._refuse_functions({name for name, _ in chosen})
        return [target for _, target in chosen]

    def _refuse_functions(self, moved: set[str]) -> None:
        """A difference, or what a function of the context gives, cannot follow its argument nor move without it."""
        definer = self._panel.source.bound.catalog.definer
        reads = {name: variable.name for variable in self._used for name in inputs(variable.node)}
        for name in (name for name in reads if definer.scope.panel_id and name.startswith("d(")):
            column = definer.column(name)
            for other in (other for other in reads if column.is_difference and other in _arguments(column.inputs[0])):
                if moved & {name, other, reads[name], reads[other]}:
                    raise FormulaError(
                        f"{name!r} and {other!r} move together. Write the difference out, as in I(x - l(x, 1)), or "
                        "name other variables=."
                    )
        functions = tuple(f"{own.name}(" for own in definer.scope.context.values() if isinstance(own, Function))
        arguments = {name: _arguments(definer.column(name)) for name in reads if name.startswith(functions)}
        for name, own in arguments.items():
            for other in (other for other in reads if other != name and own & arguments.get(other, {other})):
                if moved & {name, other, reads[name], reads[other]}:
                    raise FormulaError(
                        f"{name!r} and {other!r} move together, but a function of the context cannot be "
                        "differentiated. Write it out, as in I(x ** 2), or name other variables=."
                    )

    def _is_dummy(self, entry: Numeric) -> bool:
        numbers = [self.sources[leaf] for leaf in leaves(entry.variable.node) if isinstance(leaf, Column)]
        is_binary = len(entry.labels) == 1 and not self.survey.other[entry.start]
        has_gaps = (
            self.survey.weights[numbers] < self.survey.weights[entry.start]
        ).any() and entry.variable in self._logical
        return is_binary and (not numbers or bool(self.survey.other[numbers].any() or has_gaps))

    def _by_variable(self) -> Iterator[tuple[str, list[Target]]]:
        """By each variable's name, its effects. One that has several spellings moves in all of them at once."""
        done: set[Node] = {Column(name) for slope in self._formula.slopes for name in inputs(slope.node)}
        coded = {factor.variable.node: factor for factor in reversed(self._factors)}
        hidden = self._hidden(done | set(coded))
        terms = self._standing_for(hidden)
        for variable in self._used:
            own = self._nodes[variable]
            is_dummy = any(entry.variable == variable for entry in self._dummies)
            if is_dummy and all(Column(name) in coded for name in inputs(own)):
                continue  # it only follows factors
            if (term := terms.get(variable.name)) is not None and term not in done:
                done.add(term)
                yield variable.name, [self._by_term(variable.name, term)]
            covered = hidden.intersection(leaf for term in terms.values() for leaf in leaves(term))
            moving = (
                leaf for leaf in leaves(own) if leaf not in covered and (isinstance(leaf, Column) or leaf in hidden)
            )
            for node in (node for node in ([own] if is_dummy or own in coded else moving) if node not in done):
                done.add(node)
                name = node.name if isinstance(node, Column) else variable.name
                if node in coded:
                    yield coded[node].variable.name, self._by_level(coded[node])
                elif is_dummy or not self.survey.other[self.sources[node]]:
                    yield name, [replace(self._target(name, [node], is_jump=True), ends={node: (0.0, 1.0)})]
                else:
                    yield (
                        name,
                        [replace(self._target(name, [node], is_jump=False), by=node, has_unit=node not in hidden)],
                    )

    def _hidden(self, taken: set[Node]) -> set[Node]:
        """The leaves with no derivative to report: columns that only steps read, and the ticks of `Exact` parts."""
        nodes = [*(entry.variable.node for entry in self.smooth), *(self._nodes[v] for v in self._used if v.bare)]
        plain = {leaf for node in nodes for leaf in sloped(node) if isinstance(leaf, Column)}
        free = (leaf for leaf in self.sources if not taken.issuperset(map(Column, inputs(leaf))))
        return {leaf for leaf in free if leaf not in plain and self.survey.other[self.sources[leaf]]}

    def _standing_for(self, hidden: set[Node]) -> dict[str, Node]:
        """By name, the smallest terms that hold ``hidden`` leaves and are flat in all others. Of a basis, its input."""
        nodes = {entry.variable.name: entry.variable.node for entry in self.smooth if entry.variable in self._used}
        nodes = {name: node.argument if isinstance(node, Basis) else node for name, node in nodes.items()}
        nodes = {name: node for name, node in nodes.items() if hidden & set(leaves(node)) and sloped(node) <= hidden}
        return {name: node for name, node in nodes.items() if set(parts(node)) & set(nodes.values()) == {node}}

    def _by_term(self, name: str, term: Node) -> Target:
        target = self._target(name, [term], is_jump=False)
        apart = (entry.variable.node for entry in self.smooth if entry not in target.followers)
        return replace(
            target,
            by=term,
            stored=target.followers[0].start if target.stored is None else target.stored,
            is_stuck=any(sloped(term) & sloped(other) for other in apart),
        )

    def _target(self, name: str, nodes: list[Node], is_jump: bool) -> Target:
        """The first of ``nodes`` is the variable. Dummies and factors are flat in it, unless it ``is_jump``."""
        entries = (*self._inputs, *self.smooth, *self._dummies * is_jump)
        if getattr(nodes[0], "function", "") == "isnan":  # a value that is missing cannot be brought back
            entries = tuple(entry for entry in entries if entry.variable.node == nodes[0])
        followers = tuple(entry for entry in entries if not set(nodes).isdisjoint(parts(entry.variable.node)))
        fixed = (
            leaf for leaf, at in self.sources.items() if isinstance(leaf, Exact) and (is_jump or self.survey.other[at])
        )
        moved = [entry.start + at for entry in followers for at in range(len(entry.labels))]
        names = tuple(factor.variable.name for factor in self._factors if factor.variable.node == nodes[0])
        others = (factor.variable.node for factor in self._factors if factor.variable.name not in names)
        return Target(
            name,
            *self._panel.design.part(moved, names),
            followers,
            stored=next((entry.start for entry in followers if entry.variable.node == nodes[0]), None),
            factors=names,
            is_term=any([self._nodes[v] for v in term.variables] == nodes[:1] for term in self._terms),
            is_stuck=any(
                nodes[0] in walk(other) for other in [*others] * is_jump + [x for x in fixed if x not in nodes]
            ),
        )

    def _by_level(self, factor: Factor) -> list[Target]:
        panel, name, node, coding = self._panel, factor.variable.name, factor.variable.node, factor.variable.coding
        tests = [leaf for leaf in self.sources if isinstance(leaf, Exact) and [node] == list(map(Column, inputs(leaf)))]
        target, keys = self._target(name, [node, *tests], is_jump=True), panel.source.factor_keys[name]
        levels = panel.source.bound.levels(factor, keys, panel.factor_rows[name])
        named = levels.place(coding.omits[0]) if coding and coding.omits else named_base(factor, levels)
        base, codes, moved = named or 0, levels.codes.tolist(), dict[Node, Host]()
        if target.followers:
            if factor.spelling.style == "decimal":
                keys = pa.table(
                    {
                        factor.key[0]: decimals(
                            keys[0], panel.source.bound.encoder.schema.field(factor.key[0]).type.scale
                        )
                    }
                )
            moved = {test: Evaluator(CPU, keys).columns(test)[0] for test in tests}
            moved |= {} if factor.sort == "text" else {node: CPU.tables.numbers(keys, factor.key[0])}
        return [
            replace(
                target,
                name=f"{coding.prefix}::{own}" if coding and coding.prefix else f"{name}[T.{own}]",
                codes=(codes[base], code),
                base=(name, levels.labels[base]),
                ends={part: (float(values[codes[base]]), float(values[code])) for part, values in moved.items()},
            )
            for code, own in zip(codes, levels.labels, strict=True)
            if code != codes[base]
        ]


def _survey(origin: Host, sizes: Mapping[str, int], shard: Shard) -> Survey:
    backend, xp, kernels, prior = shard.backend, shard.backend.xp, shard.backend.kernels, shard.index.layout.weights
    totals, zero = xp.zeros((3, len(origin))), xp.zeros(len(origin))
    for start, stop in shard.index.cuts[:, :2].tolist():
        values, weights = (
            shard.stored(slice(start, stop))[0] + xp.asarray(origin),
            None if prior is None else prior[start:stop],
        )
        finite = xp.isfinite(values)
        values = xp.where(finite, values, 0.0)
        totals[0] += kernels.moments(values, zero, weights)[0]
        totals[1] += kernels.moments(finite.astype("float64"), zero, weights)[0]
        totals[2] += ((values != 0) & (values != 1)).sum(axis=0)
    shares = {
        name: backend.to_host(kernels.totals(shard.index.factors[name].reshape(-1, 1), prior, size))
        for name, size in sizes.items()
    }
    sums, weights, other = backend.to_host(totals)
    return Survey(sums, weights, other, shares)


def _arguments(column: Derived) -> set[str]:
    """The columns of a row that it is computed from. A lag is a variable of its own."""
    if column.rule is None or isinstance(column.rule, Shift):
        return {column.name}
    return {name for own in column.inputs for name in _arguments(own)}
