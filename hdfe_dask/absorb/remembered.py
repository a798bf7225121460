"""Projections that outlast their fit, so that no column is solved for twice."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hdfe_dask.absorb.effects import recover_effects
from hdfe_dask.absorb.normalisation import Effects
from hdfe_dask.absorb.solver import Solver
from hdfe_dask.absorb.within import Projection, Within, solved, unsolved
from hdfe_dask.backend import Host, Key
from hdfe_dask.partitioning.dictionary import Keys
from hdfe_dask.partitioning.panel import Panel
from hdfe_dask.reduce.levels import ByLevel
from hdfe_dask.reduce.memo import Cost
from hdfe_dask.reduce.parked import Kept

_AGREEMENT = 1e-11
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Numbering:
    """What a panel's crossing levels stand for.

    Attributes:
        token: equal only while one engine remembers the same sample.
        order: says how the rows are laid out.
    """

    token: Hashable
    keys: dict[Key, Keys]
    levels: int
    rows: int
    order: Hashable

    @staticmethod
    def of(panel: Panel) -> Numbering:
        source, token = panel.source, panel.token and (panel.engine.memo.name, panel.token)
        keys = dict(source.effect_keys)
        return Numbering(token, keys, panel.crossing_levels, panel.sample.rows, (source.stock.token[:-1], *panel.sizes))

    def is_of(self, panel: Panel) -> bool:
        return self.token is not None and self.token == Numbering.of(panel).token

    def has_order_of(self, panel: Panel) -> bool:
        return self.order == Numbering.of(panel).order and self.fits(panel)

    def fits(self, panel: Panel) -> bool:
        """Whether effects that are numbered so can be tried on a panel."""
        own = Numbering.of(panel)
        return (list(self.keys.items()), self.levels, self.rows) == (list(own.keys.items()), own.levels, own.rows)


@dataclass(frozen=True)
class Projected:
    """A `Within` that needs no engine. ``centre`` and ``origin`` are of the true values, however those are stored."""

    numbering: Numbering
    columns: tuple[Hashable, ...]
    centre: Host
    origin: Host
    effects: Kept | None
    error: Host
    norm: Host
    products: tuple[Host, Host]
    method: str | None

    @staticmethod
    def of(within: Within) -> Projected:
        panel, projection, shift = within.panel, within.projection, within.panel.design.shift
        return Projected(
            Numbering.of(panel),
            column_identities(panel),
            within.centre + shift,
            projection.origin + shift,
            None if projection.effects is None else Kept(projection.effects, len(shift)),
            within.error,
            np.zeros(len(shift)) if within.norm is None else within.norm,
            within.cross_products(),
            None if within.solver is None else within.solver.method,
        )

    @property
    def cost(self) -> Cost:
        own = Cost() if self.effects is None else self.effects.cost
        return replace(own, memory=own.memory + self.products[0].nbytes)


def column_identities(panel: Panel) -> tuple[Hashable, ...]:
    """For each column of the design, a value that is equal only if the columns are."""
    bound, design = panel.source.bound, panel.design
    codings = {f.variable.name: pickle.dumps(f.variable.coding) for f in bound.encoder.factors}
    return tuple(
        (name, scale, *((bound.identities[own], codings.get(own)) for own in variables))
        for name, (scale, variables) in zip(design.names, design.makers, strict=True)
    )


@dataclass(frozen=True)
class Absorber:
    """Projects a panel's columns, of which only the new ones are solved for.

    ``kind`` names the weights and the outcome that the panel's tiles are rewritten with, if they are.
    """

    panel: Panel
    tolerance: float
    most_iterations: int
    kind: Hashable = None

    def absorb(self, earlier: Projected | None = None, weigh: Callable[[Panel], Panel] | None = None) -> Within:
        """``earlier`` is of a fit that was made from the same rows, as far as is known.

        ``weigh`` gives indexes that carry the rewritten weights.
        """
        panel, memo = self.panel, self.panel.engine.memo
        known = [] if panel.token is None else list(map(memo.find, memo.keys(*self._key("projected"))))
        earlier = earlier if earlier and (earlier.effects is None or earlier.effects.is_for(panel.space)) else None
        if earlier is not None and earlier.numbering.is_of(panel):
            known.insert(0, earlier)
        within = self._checked(earlier) if earlier and not known and earlier.numbering.fits(panel) else None
        within = within or self._from(known)
        # A solver that is interrupted is spoilt, so it is remembered again only with its solution.
        solver = memo.find(key := self._key("solver", self.most_iterations))
        memo.forget(key)
        solver = solver or Solver(panel, self.most_iterations, weigh=weigh)
        solver.iterations = 0
        for own in [] if solver.is_ready else filter(None, [*known[:1], earlier]):
            solver.method = own.method or solver.method
        return solved(within, solver, self.tolerance)

    def remember(self, within: Within) -> Projected | None:
        """It replaces the projections that have no other columns."""
        memo, columns = self.panel.engine.memo, column_identities(self.panel)
        if self.panel.token is None:
            return None
        if within.solver is not None and within.solver.is_ready and self.kind is None:
            memo.put(self._key("solver", self.most_iterations), within.solver)
        for key in memo.keys(*self._key("projected")):
            if key[-1] >= set(columns):
                known: Projected = memo.find(key)
                if (known.error[_places(known, columns)] == within.error).all():
                    return known
            if key[-1] <= set(columns):
                memo.forget(key)
        return memo.put(self._key("projected", frozenset(columns)), Projected.of(within))

    def _key(self, what: str, *more: Hashable) -> tuple[Hashable, ...]:
        return what, self.panel.token, self.kind, self.panel.model.is_centred, *more

    def _from(self, known: Sequence[Projected]) -> Within:
        """Each column as the projection with the most of them has it."""
        panel, columns = self.panel, column_identities(self.panel)
        known = sorted(known, key=lambda own: -len(set(columns).intersection(own.columns)))
        todo, size, shift = dict(enumerate(columns)), len(columns), panel.design.shift
        is_whole = set(columns) <= {column for own in known for column in own.columns}
        start = (
            Within(panel, np.zeros(size), Projection(np.zeros(size)), None, np.zeros(size))
            if is_whole
            else unsolved(panel)
        )
        centre, origin, error, norm = start.centre, start.projection.origin, start.error, np.zeros(size)
        effects: ByLevel | None = None
        products = None
        for own in known:
            held = set(own.columns)
            if not (here := [at for at, column in todo.items() if column in held]):
                continue
            there = _places(own, [todo.pop(at) for at in here])
            centre[here], origin[here] = own.centre[there] - shift[here], own.origin[there] - shift[here]
            error[here], norm[here] = own.error[there], own.norm[there]
            if own.effects is not None:
                found = own.effects.on(panel.space).columns(there)
                effects = found if len(here) == size else (effects or panel.space.zeros(size)).with_columns(here, found)
            if len(here) == size:
                products = own.products[0][np.ix_(there, there)], own.products[1][:, there]
        return Within(
            panel, centre, Projection(origin, effects), None, error, norm if len(todo) < size else None, products
        )

    def _checked(self, earlier: Projected) -> Within | None:
        """The earlier projection, if it leaves of these rows just what it left of its own."""
        within = self._from([earlier])
        if within.products is None:
            return None
        expected, found = within.products[0], replace(within, products=None).cross_products()
        scale, floor = np.sqrt(np.diag(expected)), _ROUNDING * np.sqrt(found[1][2])
        slack = np.outer(scale + floor, _AGREEMENT * scale + floor) + np.outer(within.error, within.error)
        return replace(within, products=found) if (np.abs(found[0] - expected) <= slack + slack.T).all() else None


@dataclass(frozen=True)
class _Recovered:
    effects: Effects

    @property
    def cost(self) -> Cost:
        return Cost(
            memory=sum(
                own.keys.nbytes + own.values.nbytes + 4 * len(own.keys) * len(self.effects) for own in self.effects
            )
        )


def remembered_effects(within: Within, combinations: Host) -> Effects:
    """`recover_effects`, which `fixef`, `predict` and `resid` all need."""
    panel = within.panel
    question = "effects", panel.model.effects, column_identities(panel), combinations.tobytes(), within.error.tobytes()
    return panel.once(question, lambda: _Recovered(recover_effects(within, combinations))).effects


def _places(projected: Projected, columns: Sequence[Hashable]) -> list[int]:
    places = {column: at for at, column in enumerate(projected.columns)}
    return [places[column] for column in columns]
