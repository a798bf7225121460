"""Estimated fixed effects, as pandas Series."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hdfe_dask.absorb.normalisation import Effects, Recovered
from hdfe_dask.backend import Host
from hdfe_dask.columns.spelling import Spelling
from hdfe_dask.errors import warn_of
from hdfe_dask.results.sheet import Sheet, Shown


class FixedEffects(dict[str, pd.Series]):
    """A Series by level for each effect, and for each slope under a name such as ``"state[year]"``.

    Attributes:
        components: for each effect, the connected component of each level, from 0. Effects in different
            components cannot be compared.
        normalisation: how the effects were pinned down, in words.
        notes: which effects have levels that cannot be compared. Each is also a warning.
    """

    components: dict[str, pd.Series]
    normalisation: str
    notes: list[str]

    def __missing__(self, name: str) -> pd.Series:
        """pyfixest calls an effect ``C(firm)``."""
        if isinstance(name, str) and name.startswith("C(") and name[2:-1] in self:
            return self[name[2:-1]]
        raise KeyError(name)

    @staticmethod
    def of(effects: Effects) -> FixedEffects:
        result = FixedEffects()
        result.components, result.notes = {}, list(_incomparable(effects))
        warn_of(result.notes)
        for found in effects:
            index, label = _index(found), found.effect.label
            names = [label, *(f"{label}[{slope.name}]" for slope in found.effect.slopes)]
            for at, name in list(enumerate(names))[not found.effect.has_intercept :]:
                result[name] = pd.Series(found.values[:, at, 0], index, name=name)
            if found.effect.has_intercept:
                result.components[label] = pd.Series(found.component, index, name="component")
        if not result.components:
            result.normalisation = "There are only slopes. Any redundancy among them is resolved arbitrarily."
            return result
        first, *others = result.components
        result.normalisation = f"The effects of {first} include the constant."
        if others:
            count = int(result.components[first].max()) + 1
            result.normalisation += (
                f" For {' and '.join(others)}, the first level is zero in each set of levels that is connected through "
                f"{first}. The effects form {count:,} connected component{'s' * (count > 1)}."
            )
        if len(others) > 1 or (others and any(found.effect.slopes for found in effects)):
            result.normalisation += " Any further redundancy among them is resolved arbitrarily."
        return result


@dataclass(frozen=True, eq=False, repr=False)
class ConnectedSet(Shown):
    """The parts into which rows link the levels of two effects. They are numbered by their rows, from the most.

    Attributes:
        components: for each of the two effects, the part that each level is in.
        sizes: each part's ``rows``, and its levels of either effect.
    """

    components: dict[str, pd.Series]
    sizes: pd.DataFrame

    @staticmethod
    def of(effects: Effects, pair: Sequence[int], counted: int, rows: Host) -> ConnectedSet:
        """``rows`` has those on each level of the effect that is ``counted``."""
        parts = [effects[at].parts.get(other, np.zeros(len(effects[at].keys), int)) for at, other in (pair, pair[::-1])]
        totals = pd.Series(rows.astype(np.int64)).groupby(parts[counted], sort=False).sum()
        totals = totals.sort_values(ascending=False, kind="stable")
        components = {
            effects[at].effect.label: pd.Series(totals.index.get_indexer(own), _index(effects[at]), name="component")
            for at, own in zip(pair, parts, strict=True)
        }
        sizes = pd.DataFrame(
            np.column_stack([totals, *map(np.bincount, components.values())]), columns=["rows", *components]
        )
        return ConnectedSet(components, sizes.rename_axis("component"))

    @property
    def levels(self) -> dict[str, pd.Index]:
        """Those of the largest part, by effect."""
        return {name: own.index[own == 0] for name, own in self.components.items()}

    def _sheet(self) -> Sheet:
        rows = self.sizes.iloc[:, 0]
        facts = [("Components", f"{len(rows):,}"), ("The largest", f"{rows[0] / rows.sum():.2%} of the rows")]
        cells = ([str(at), *(f"{own:,}" for own in row), ""] for at, row in enumerate(self.sizes.head().to_numpy()))
        return Sheet(f"Connected sets: {' and '.join(self.components)}", facts, [["", *self.sizes.columns, ""], *cells])


def _incomparable(effects: Effects) -> Iterator[str]:
    for at, found in enumerate(effects):
        for other in (other for other in found.parts if other > at):
            pair = found.effect.label, effects[other].effect.label
            yield (
                f"The levels of {pair[0]} and {pair[1]} lie in "
                f"{len(pd.unique(found.parts[other])):,} components that no row connects, so effects in different ones "
                f"cannot be compared. fit.connected_set({f'between={pair}' * (other > 1)}) lists them."
            )


def as_frame(found: Recovered, has_components: bool) -> pd.DataFrame:
    """The keys, then ``effect``, each ``effect[slope]`` and ``component``. A name that a key has gets an underscore."""
    frame = _index(found).to_frame(index=False)
    names = ["effect", *(f"effect[{slope.name}]" for slope in found.effect.slopes)]
    columns = list(zip(names, found.values[:, :, 0].T, strict=True))[not found.effect.has_intercept :]
    for name, values in columns + [("component", found.component)] * (has_components and found.effect.has_intercept):
        while name in frame:
            name += "_"
        frame[name] = values
    return frame


def _index(found: Recovered) -> pd.Index:
    names = found.keys.column_names
    written = found.effect.label.split("^")
    order = written if sorted(written) == sorted(names) else names
    levels = [Spelling.of(found.schema.field(name)).index(found.keys[name]).rename(name) for name in order]
    return pd.MultiIndex.from_arrays(levels) if len(names) > 1 else levels[0]
