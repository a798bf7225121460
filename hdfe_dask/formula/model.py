"""Which columns a model reads, and what it uses each for."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from hdfe_dask.backend import Key
from hdfe_dask.formula.compile import Coding, Variable
from hdfe_dask.formula.context import Constants
from hdfe_dask.formula.nodes import (
    INEXACT,
    JUMPS,
    Apply,
    Basis,
    Column,
    Constant,
    Node,
    Whole,
    inputs,
    uses,
    walk,
)
from hdfe_dask.formula.parse import Effect, Formula, parse_formula

INTERCEPT = Variable("Intercept", Constant(1.0))
SPLIT = "\0split"


@dataclass(frozen=True)
class Model:
    """All that decides the rows and columns of some formulas, which have the same effects and intercept.

    Attributes:
        clusters: the keys that shards must be able to group by.
        required: further columns in which a missing value drops the row.
        frequency: whether the weights count repeated rows.
        split: a column each of whose values has a sample of its own.
        numbered: further keys whose levels get global numbers, as those of crossing effects do.
        support: the outcome's range under a likelihood: "binary", "unit", "nonnegative", "positive" or "real".
        keeps_successes: whether groups whose outcomes are all 1 stay in the sample.
        carried: further variables that are stored with the rows.
        whole: an effect that must be the local one, with each of its levels in one tile.
        keeps_inputs: whether the columns inside expressions are stored too, so that they can be moved.
        candidates: for a chosen subset, the formula whose variables every row must have, with its ``constants``.
        coordinates: the columns of the clusters that are numbers, and not labels.
    """

    formulas: tuple[Formula, ...]
    weights: str | None = None
    frequency: bool = False
    clusters: tuple[Key, ...] = ()
    required: tuple[str, ...] = ()
    split: str | None = None
    numbered: tuple[Key, ...] = ()
    support: str | None = None
    keeps_successes: bool = False
    carried: tuple[Variable, ...] = ()
    whole: Key | None = None
    keeps_inputs: bool = False
    candidates: str | None = None
    constants: Constants | None = None
    coordinates: tuple[str, ...] = ()

    @property
    def effects(self) -> tuple[Effect, ...]:
        return self.formulas[0].effects

    @property
    def coded_keys(self) -> list[Key]:
        return list(dict.fromkeys([*(effect.key for effect in self.effects), *self.numbered]))

    @property
    def needed_keys(self) -> list[Key]:
        """All that a row must have. A required column was a cluster, as a rule, and so is stored as a key already."""
        return [*self.coded_keys, *self.clusters, *((name,) for name in self.required)]

    @property
    def local_keys(self) -> list[Key]:
        """The effects that rows may be grouped by."""
        return [self.whole] if self.whole else [effect.key for effect in self.effects if effect.has_intercept]

    @property
    def has_constant(self) -> bool:
        return self.formulas[0].has_constant

    @property
    def has_successes(self) -> bool:
        """Whether the outcome may be two words, of which one is a success."""
        return self.support in ("binary", "unit")

    @property
    def is_centred(self) -> bool:
        """Whether an intercept or an effect takes up the columns' means."""
        return self.has_constant or any(effect.has_intercept for effect in self.effects)

    @cached_property
    def variables(self) -> list[Variable]:
        """The intercept, the formulas' variables, and the split."""
        used = (variable for formula in self.formulas for variable in formula.variables)
        others = [] if self.candidates is None else parse_formula(self.candidates, self.constants or {}).variables
        split = [] if self.split is None else [Variable(SPLIT, Column(self.split), Coding())]
        return list(dict.fromkeys([*[INTERCEPT] * self.has_constant, *used, *self.carried, *others, *split]))

    @property
    def measured(self) -> list[Variable]:
        """The variables that must be one numeric column."""
        return [variable for formula in self.formulas for variable in formula.measured]

    @property
    def key_columns(self) -> list[str]:
        keys = [*self.coded_keys, *self.clusters]
        return list(dict.fromkeys(name for key in keys for name in key))

    @property
    def host_terms(self) -> tuple[str, ...]:
        """The variables that need the host on any device: splines, statistics of all rows, and bins of a logarithm."""

        def is_inexact(node: Node) -> bool:
            return any(isinstance(own, Apply) and own.function in INEXACT for own in walk(node))

        def needs_host(node: Node) -> bool:
            if isinstance(node, Apply):
                return node.function in JUMPS and is_inexact(node)
            return isinstance(node, Whole) or (isinstance(node, Basis) and not dict(node.options).get("raw"))

        return tuple(
            own.name
            for own in self.variables
            if any(map(needs_host, walk(own.node))) or (own.coding is not None and is_inexact(own.node))
        )

    def usage(self) -> tuple[tuple[str, ...], frozenset[str], frozenset[str]]:
        """All columns read; those computed with; those that name levels."""
        columns, numbers = [], set(self.coordinates)
        labels = {*self.key_columns, *self.required} - numbers | {name for key in self.coded_keys for name in key}
        computed = set(self.measured) - {f.outcome for f in self.formulas if self.has_successes}
        for variable in [*self.measured, *self.variables]:
            columns += inputs(variable.node)
            if variable.coding is not None and isinstance(variable.node, Column):
                labels.add(variable.node.name)
            elif not variable.bare or variable in computed:
                for name, use in uses(variable.node, "number"):
                    {"number": numbers, "label": labels}.get(use, set()).add(name)
        weights = [] if self.weights is None else [self.weights]
        every = dict.fromkeys([*columns, *self.key_columns, *self.required, *weights])
        return tuple(every), frozenset([*numbers, *weights]), frozenset(labels)
