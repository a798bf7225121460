"""A factor's levels in the sample, and the columns that code them."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from formulaic.transforms.contrasts import TreatmentContrasts

from hdfe_dask.backend import Host
from hdfe_dask.columns.spelling import Spelling, label, labels, same_text
from hdfe_dask.errors import DataError
from hdfe_dask.formula.blocks import Block, Contrasts, Dummies
from hdfe_dask.formula.compile import Coding
from hdfe_dask.formula.encoder import Factor

Marked = tuple[Block, list[str], list[tuple[str, str | None]]]
"""A factor's columns and their names; and for an axis, each place with its column's name, or None for a reference."""


@dataclass(frozen=True)
class Levels:
    """A factor's levels in the sample, in order, and for each global code its level's position, or −1.

    ``former`` has the levels as they are stored, by which fits of format version 1 name them.
    """

    values: list[Any]
    position: Host
    spelling: Spelling
    former: pa.ChunkedArray

    @cached_property
    def labels(self) -> list[str]:
        return labels(self.values)

    @property
    def codes(self) -> Host:
        """The global code of each level."""
        return np.argsort(self.position)[np.count_nonzero(self.position < 0) :].astype(np.int32)

    def place(self, written: Any) -> int | None:
        """The position of the level that a constant names, by its value or by its label."""
        for key in (same_text(self.spelling.parse(written)), same_text(label(written))):
            if isinstance(key, Hashable) and key in self._places:
                return self._places[key]
        return None

    @cached_property
    def _places(self) -> dict[Any, int]:
        return {same_text(key): at for keys in (self.labels, self.values) for at, key in enumerate(keys)}


def named_base(factor: Factor, levels: Levels) -> int | None:
    """The position of the base level that treatment contrasts name, if they name one."""
    contrasts = factor.variable.coding and factor.variable.coding.contrasts
    if not isinstance(contrasts, TreatmentContrasts) or contrasts.base == TreatmentContrasts().base:
        return None
    return _place(levels, contrasts.base, factor.variable.name) if len(levels.values) > 1 else None


def _place(levels: Levels, written: Any, name: str) -> int:
    if (place := levels.place(written)) is None:
        shown = ", ".join(levels.labels[:8])
        raise DataError(f"The reference {written!r} of {name!r} is not in the sample. Its levels start {shown}.")
    return place


def coded(factor: Factor, levels: Levels, reduced: bool) -> Marked:
    name, coding = factor.variable.name, factor.variable.coding
    contrasts, codes, own = (coding and coding.contrasts) or TreatmentContrasts(), levels.codes, levels.labels
    if coding and coding.prefix:
        return _indicators(name, coding, levels, reduced)
    if len(own) == 1:
        # Kept as a column, so that it is named among the collinear regressors rather than vanishing.
        return Dummies(name, codes), [f"{name}[{own[0]}]"], []
    if (base := named_base(factor, levels)) is not None:
        contrasts = copy.copy(contrasts)
        contrasts.base = own[base]
    try:
        fields = list(contrasts.get_coding_column_names(own, reduced_rank=reduced))
        block: Block
        if isinstance(contrasts, TreatmentContrasts):
            code_of = dict(zip(own, codes, strict=True))
            block = Dummies(name, np.array([code_of[field] for field in fields], np.int32))
        else:
            matrix = np.asarray(contrasts.get_coding_matrix(own, reduced_rank=reduced), float)
            block = Contrasts(name, matrix[levels.position])
    except (ValueError, TypeError, LookupError) as error:
        raise DataError(f"Cannot code {name!r}: {error} Its levels in the sample start {', '.join(own[:8])}.") from None
    pattern = contrasts.get_factor_format(own, reduced_rank=reduced)
    return block, [pattern.format(name=name, field=label(field)) for field in fields], []


def marking(name: str, levels: Levels, groups: Sequence[Sequence[int]]) -> Block:
    """A column for each group of levels, given by their positions."""
    codes = levels.codes
    if all(len(own) == 1 for own in groups):
        return Dummies(name, codes[[own[0] for own in groups]])
    matrix = np.zeros((len(levels.position), len(groups)))
    for at, own in enumerate(groups):
        matrix[codes[own], at] = 1.0
    return Contrasts(name, matrix)


def _indicators(name: str, coding: Coding, levels: Levels, reduced: bool) -> Marked:
    binned, groups = _binned(name, coding, levels), dict[str, list[int]]()
    for at, own in enumerate(binned):
        groups.setdefault(own, []).append(at)
    omitted = set(binned[: reduced and coding.omits is None])
    for own in coding.omits or ():
        omitted.add(label(own) if coding.bins and label(own) in groups else binned[_place(levels, own, name)])
    kept = {own: f"{coding.prefix}::{own}" for own in groups if own not in omitted}
    return marking(name, levels, [groups[own] for own in kept]), list(kept.values()), [(g, kept.get(g)) for g in groups]


def _binned(name: str, coding: Coding, levels: Levels) -> list[str]:
    """The label of each level's bin. End points take in neither a reference nor infinity, which mark the controls."""
    found = list(levels.labels)
    if isinstance(coding.bins, dict):
        for new, olds in coding.bins.items():
            places = [at for at in map(levels.place, olds) if at is not None]
            if not places:
                raise DataError(f"The bin {new!r} of {name!r} is empty. Its levels start {', '.join(found[:8])}.")
            for at in places:
                found[at] = label(new)
    elif coding.bins:
        low, high = coding.bins
        references = {levels.place(own) for own in coding.omits or () if own not in (low, high)}
        for at, value in enumerate(levels.values):
            if not isinstance(value, (int, float)):
                raise DataError(
                    f"The levels of {name!r} are not numbers. List its bins, as in bin={{'a': ['b', 'c']}}."
                )
            if math.isfinite(value) and at not in references and not low < value < high:
                found[at] = label(min(max(value, low), high))
    return found
