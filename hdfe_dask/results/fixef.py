"""Estimated fixed effects, as pandas Series."""

from __future__ import annotations

import pandas as pd

from hdfe_dask.absorb.normalisation import Effects, Recovered
from hdfe_dask.columns.spelling import Spelling


class FixedEffects(dict[str, pd.Series]):
    """A Series by level for each effect, and for each slope under a name such as ``"state[year]"``.

    Attributes:
        components: for each effect, the connected component of each level, from 0. Effects in different
            components cannot be compared.
        normalisation: how the effects were pinned down, in words.
    """

    components: dict[str, pd.Series]
    normalisation: str

    @staticmethod
    def of(effects: Effects) -> FixedEffects:
        result = FixedEffects()
        result.components = {}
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
