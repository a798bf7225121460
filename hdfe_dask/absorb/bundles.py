"""Which columns of a design stay codes, and how their codes are bundled."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from hdfe_dask.backend import Array, Host
from hdfe_dask.cpu import CPU
from hdfe_dask.formula.blocks import Stored
from hdfe_dask.formula.design import Design

_BUNDLE_VALUES = 48
_PRODUCT_COLUMNS = range(4, 600)


@dataclass(frozen=True)
class Cells:
    """A term with a level for each combination of some ``factors``, times the product of the stored ``loading``."""

    factors: tuple[str, ...]
    loading: tuple[int, ...] = ()

    def codes(self, factors: Mapping[str, Array], sizes: Mapping[str, int]) -> Array:
        found = factors[self.factors[0]]
        for name in self.factors[1:]:
            found = found.astype("uint16") * sizes[name] + factors[name]
        return found

    def rows(self, part: Design, sizes: Mapping[str, int]) -> Host:
        """What each level puts in the columns of the term's own design, with a loading of one."""
        grid = np.indices([sizes[name] for name in self.factors]).reshape(len(self.factors), -1)
        found: Host = part.expand(
            CPU, np.ones((grid.shape[1], len(part.origin))), dict(zip(self.factors, grid, strict=True))
        )
        return found


@dataclass(frozen=True)
class Split:
    """A design as ``numbers``, which are its ``numeric`` columns, and as ``terms`` whose levels have these ``rows``.

    The first term has no loading, so that its levels together stand for the constant.
    """

    numbers: Design
    numeric: list[int]
    terms: list[Cells]
    counts: tuple[int, ...]
    rows: Host

    @staticmethod
    def of(design: Design, runs: Mapping[Cells, list[int]], sizes: Mapping[str, int]) -> Split:
        taken, terms = {at for own in runs.values() for at in own}, sorted(runs, key=lambda cells: len(cells.loading))
        numbers, numeric = design.only([at for at in range(len(design.runs)) if at not in taken])
        rows = [np.zeros((math.prod(map(sizes.__getitem__, cells.factors)), design.width)) for cells in terms]
        for cells, own in zip(terms, rows, strict=True):
            part, columns = design.only(runs[cells])
            own[:, columns] = cells.rows(part, sizes)
        if terms[0].loading:
            terms, rows = [Cells(()), *terms], [np.zeros((1, design.width)), *rows]
        return Split(numbers, numeric.tolist(), terms, tuple(map(len, rows)), np.vstack(rows))


def coded_runs(design: Design) -> dict[Cells, list[int]]:
    """The runs of columns that can stay codes. A product with few columns is cheaper to expand."""
    found = dict[Cells, list[int]]()
    for at, (_, blocks) in enumerate(design.runs):
        stored = [block for block in blocks if isinstance(block, Stored)]
        factors = tuple(block.name for block in blocks if not isinstance(block, Stored))
        is_worth_it = len(blocks) == 1 or math.prod(block.width for block in blocks) in _PRODUCT_COLUMNS
        if factors and is_worth_it and all(block.width == 1 for block in stored):
            found.setdefault(Cells(factors, tuple(sorted(block.columns.start for block in stored))), []).append(at)
    return found


@dataclass(frozen=True)
class Bundles:
    """Terms with J levels in all, in B bundles with T values in all. Those with one loading lie together.

    Attributes:
        terms: the positions of each bundle's terms.
        starts: (B + 1,) each bundle's first value.
        loadings: each distinct one, with its bundles.
        members: (T, m) the levels that each value stands for, followed by −1.
        summing: (J, T) the same as a sparse matrix.
    """

    terms: list[list[int]]
    starts: list[int]
    loadings: dict[tuple[int, ...], slice]
    members: Host
    summing: Any

    @staticmethod
    @functools.lru_cache(maxsize=32)
    def of(sizes: tuple[int, ...], loadings: tuple[tuple[int, ...], ...]) -> Bundles:
        terms, runs, firsts = list[list[int]](), {}, np.cumsum([0, *sizes])
        for loading in dict.fromkeys(loadings):
            packed = _packed([at for at in range(len(sizes)) if loadings[at] == loading], sizes)
            runs[loading], terms = slice(len(terms), len(terms) + len(packed)), terms + packed
        starts = [0, *itertools.accumulate(math.prod(sizes[at] for at in own) for own in terms)]
        members = np.full((starts[-1], max(map(len, terms))), -1, np.int32)
        for own, (start, stop) in zip(terms, itertools.pairwise(starts), strict=True):
            members[start:stop, : len(own)] = (
                np.indices([sizes[at] for at in own]).reshape(len(own), -1).T + firsts[own]
            )
        values, places = np.nonzero(members >= 0)
        summing = sparse.csr_array(
            (np.ones(len(values)), (members[values, places], values)), (firsts[-1], len(members))
        )
        return Bundles(terms, starts, runs, members, summing)

    def codes(self, xp: Any, terms: Sequence[Array], sizes: Sequence[int]) -> Array:
        """(B, n) from the terms' own codes."""
        out = xp.empty((len(self.terms), len(terms[0])), "uint16")
        for row, (own, start) in enumerate(zip(self.terms, self.starts, strict=False)):
            value = terms[own[0]]
            for at in own[1:]:
                value = value * sizes[at] + terms[at]
            out[row] = value
            out[row] += start
        return out


def _packed(terms: Sequence[int], sizes: Sequence[int]) -> list[list[int]]:
    """First fit, from the largest term down."""
    bundles: list[list[int]] = []
    for term in sorted(terms, key=lambda at: -sizes[at]):
        fitting = (own for own in bundles if math.prod(sizes[at] for at in [*own, term]) <= _BUNDLE_VALUES)
        if (found := next(fitting, None)) is None:
            bundles.append([term])
        else:
            found.append(term)
    return bundles
