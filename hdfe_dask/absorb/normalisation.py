"""Pins estimated effects down, and says which can be compared. It can take an effect's levels a part at a time."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from hdfe_dask.backend import Host
from hdfe_dask.cpu import CPU
from hdfe_dask.formula.parse import Effect
from hdfe_dask.partitioning.dictionary import sorted_order
from hdfe_dask.partitioning.forest import Forest


@dataclass(frozen=True)
class Recovered:
    """One effect's L levels in the sample, sorted, for m combinations of the design's columns.

    Attributes:
        values: (L, 1 + S, m) the intercepts, then each slope.
        parts: by the position of each other effect, (L,) the part of the two effects' graph that each level is in;
            absent where there is only one.
        component: (L,) the connected component of the graph of all effects.
        schema: the types that the data have the keys in.
    """

    effect: Effect
    keys: pa.Table
    values: Host
    parts: dict[int, Host]
    component: Host
    schema: pa.Schema


Effects = list[Recovered]


@dataclass(frozen=True)
class Levels:
    """Some of an effect's levels, not yet normalised. ``nodes`` (L, F) stand for each in its graph with each effect."""

    nodes: Host
    keys: pa.Table
    values: Host

    @staticmethod
    def merge(parts: Sequence[Levels]) -> Levels:
        """Sorted by their keys."""
        nodes, values = (np.concatenate([getattr(own, name) for own in parts]) for name in ("nodes", "values"))
        table = CPU.tables.concat([own.keys for own in parts])
        return Levels(nodes, table, values).take(sorted_order(table))

    def take(self, chosen: Host) -> Levels:
        return Levels(np.take(self.nodes, chosen, axis=0), self.keys.take(chosen), np.take(self.values, chosen, axis=0))


@dataclass(frozen=True)
class Connections:
    """For each pair of effects with intercepts, each node's part of their graph; and its ``component`` of all."""

    parts: dict[tuple[int, int], Host]
    component: Host | None

    @staticmethod
    def of(linked: int, size: int, forests: Sequence[Forest]) -> Connections:
        pairs = zip(itertools.combinations(range(linked), 2), forests, strict=True)
        whole = Forest.merge(list(forests)).labels(size) if forests else None
        return Connections({pair: forest.labels(size) for pair, forest in pairs}, whole)

    def firsts(self, place: int, levels: Levels) -> Levels:
        """Of some levels of an effect, the first in each part. They settle the normalisation as all would."""
        levels = Levels.merge([levels])
        labels = [own[levels.nodes[:, sum(pair) - place]] for pair, own in self.parts.items() if place in pair]
        return levels.take(
            np.unique(np.concatenate([np.zeros(0, int), *(np.unique(own, return_index=True)[1] for own in labels)]))
        )


@dataclass(frozen=True)
class Normalisation:
    """In each part that an effect and the first one connect, the effect's first level is zero.

    Effects that are only slopes need no such rule. Components are numbered in the order of the first effect's levels.

    Attributes:
        linked: the positions of the effects that have intercepts.
        shifts: for each of those but the first, (L, m) what goes from it to the first in each part.
        divided: the pairs whose graph has several parts.
    """

    linked: list[int]
    connections: Connections
    constant: Host
    shifts: dict[int, Host]
    divided: list[tuple[int, int]]
    numbers: Host | None

    @staticmethod
    def of(linked: list[int], constant: Host, connections: Connections, levels: Sequence[Levels]) -> Normalisation:
        """From each effect's sorted levels, of which only the `Connections.firsts` matter."""
        shifts, divided, numbers = {}, [], None
        for (i, j), labels in connections.parts.items():
            ours, other = labels[levels[linked[i]].nodes[:, j]], levels[linked[j]]
            if i == 0:
                shifts[j] = np.zeros((len(labels), len(constant)))
                shifts[j][labels[other.nodes[::-1, i]]] = other.values[::-1, 0]  # the last one written is the first
            divided += [(i, j)] * bool((ours != ours[0]).any())
        if (whole := connections.component) is not None:
            names, numbers = pd.unique(whole[levels[linked[0]].nodes[:, 1]]), np.zeros(len(whole), np.int32)
            numbers[names] = np.arange(len(names))
            numbers = numbers[whole]
        return Normalisation(linked, connections, constant, shifts, divided, numbers)

    def applied(self, at: int, effect: Effect, schema: pa.Schema, levels: Levels) -> Recovered:
        """To levels of the effect at a position. Those of a lone effect are components by themselves."""
        values, nodes, parts = levels.values.copy(), levels.nodes, dict[int, Host]()
        if at not in self.linked:
            return Recovered(effect, levels.keys, values, parts, np.zeros(len(values), np.int32), schema)
        place = self.linked.index(at)
        values[:, 0] += self.constant * (place == 0)
        for (i, j), labels in ((pair, own) for pair, own in self.connections.parts.items() if place in pair):
            own = labels[nodes[:, i + j - place]]
            if i == 0:
                values[:, 0] += self.shifts[j][own] * (-1.0 if place else 1.0)
            if (i, j) in self.divided:
                parts[self.linked[i + j - place]] = own
        component = (
            np.arange(len(values), dtype=np.int32) if self.numbers is None else self.numbers[nodes[:, int(place == 0)]]
        )
        return Recovered(effect, levels.keys, values, parts, component, schema)
