"""Compares every kernel of a back end with the CPU's, on seeded rows."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hdfe_dask.backend import FAMILIES, WILD_WEIGHTS, Backend, Host, Layout, Slopes
from hdfe_dask.cpu import CPU
from hdfe_dask.strips import Strips

_TOLERANCE = 1e-10
_LEVELS = (700, 6)


@dataclass(frozen=True)
class Case:
    """Groups of the given sizes, in rows of ``width`` columns."""

    sizes: Sequence[int]
    width: int
    weighted: bool = True
    dtype: type[np.floating[Any]] = np.float64
    seed: int = 0


QUICK = (Case([0, 1, 3, 2] * 40, 7), Case([31, 0, 32, 33, 300], 11, False, np.float32))
FULL = (
    *QUICK,
    *(Case([1, 2, 0, 9, 33] * 30, width, width % 2 == 0) for width in (1, 4, 5, 16)),
    *(Case([1, 31, 32, 33, 0, 1500], width, width % 2 == 0, np.float32) for width in (2, 8, 9)),
    Case([5000, 0, 1, 70], 3),
    Case([1, 31, 32, 33, 0, 90], 17),
    Case([40, 0, 1, 130], 200, False),
    Case([0, 0], 3),
)


def disagreements(backend: Backend, cases: Sequence[Case]) -> list[str]:
    """The kernels whose results differ from the CPU's, each with the first case that shows it."""
    found: dict[str, str] = {}
    for case in cases:
        for (name, ours), (_, theirs) in zip(_results(backend, case), _results(CPU, case), strict=True):
            if not _close(ours, theirs):
                found.setdefault(name, f"{name} ({sum(case.sizes)} rows of {case.width} {np.dtype(case.dtype)})")
    return list(found.values())


def _close(ours: Any, theirs: Any) -> bool:
    if isinstance(theirs, pa.Table):
        return bool(ours.equals(theirs))
    if (ours.shape, ours.dtype) != (theirs.shape, theirs.dtype):
        return False
    if theirs.dtype.kind != "f":
        return bool(np.array_equal(ours, theirs))
    scale = np.abs(theirs[np.isfinite(theirs)]).max(initial=1.0)
    return bool(np.allclose(ours, theirs, rtol=0, atol=_TOLERANCE * scale, equal_nan=True))


def _results(backend: Backend, case: Case) -> Iterator[tuple[str, Any]]:
    rng = np.random.default_rng(case.seed)
    for part in (_row_results, _likelihood_results, _conditional_results, _random_results, _key_results, _near_results):
        for name, result in part(backend, case, rng):
            yield name, result if isinstance(result, (np.ndarray, pa.Table)) else backend.to_host(result)


def _layout(case: Case, rng: np.random.Generator, up: Callable[[Host], Any]) -> Layout:
    """Half of the groups never change their first effect, and a fifth are not demeaned."""
    count = len(case.sizes)
    group = np.repeat(np.arange(count), case.sizes)
    weights = rng.uniform(0.5, 2, len(group)) if case.weighted else None
    total = np.bincount(group, weights, count)
    inverse = np.divide(np.arange(count) % 5 != 4, total, out=np.zeros(count), where=total > 0)
    wide, narrow = (rng.integers(levels, size=len(group)) for levels in _LEVELS)
    crossing = np.c_[np.where(group % 2, wide, group % _LEVELS[0]), np.where(narrow, narrow + _LEVELS[0], -1)]
    offsets = np.r_[0, np.cumsum(case.sizes)].astype(np.int64)
    return Layout(
        up(offsets), up(inverse), None if weights is None else up(weights), up(np.ascontiguousarray(crossing, np.int32))
    )


def _row_results(backend: Backend, case: Case, rng: np.random.Generator) -> Iterator[tuple[str, Any]]:
    xp, kernels, up = backend.xp, backend.kernels, backend.xp.asarray
    size, width, levels = sum(case.sizes), case.width, sum(_LEVELS)
    layout, columns, origin = _layout(case, rng, up), rng.normal(size=(width, size)), rng.normal(size=width)
    effects, contrast, weights = up(rng.normal(size=(levels, width))), up(rng.normal(size=width)), layout.weights

    values = kernels.pack(list(map(up, columns)), origin, case.dtype)[0]
    yield "pack", values
    columns[-1, ::7], columns[0, ::5] = np.nan, np.inf
    yield "pack", kernels.pack(list(map(up, columns)), origin, case.dtype)[1]
    order = up(rng.permutation(size).astype(np.int32))
    yield "arrange", kernels.arrange([values[: size // 3], values[size // 3 :]], order)
    yield "take", kernels.take(values, order)
    runs = [(values, width // 2, width - width // 2), (values, 0, 1), (values, 0, width)]
    for chosen in (order, slice(size // 3, size)):
        yield "gather", kernels.gather(runs, chosen)
    yield "demean", kernels.demean(values, up(origin), layout, None)
    rows = kernels.demean(values, up(origin), layout, effects)
    yield "demean", rows
    yield "moments", kernels.moments(values, up(origin), weights)
    sums = xp.ones((levels, width))
    kernels.scatter(rows, weights, layout.crossing, sums)
    yield "scatter", sums
    yield "project", kernels.project(values, up(origin), layout, effects, sums)
    yield "project", sums
    yield "totals", kernels.totals(layout.crossing, weights, levels)
    yield "gram", kernels.gram(rows, weights)
    if size:
        factor = kernels.triangle(rows, weights)
        yield "triangle", factor.T @ factor
    codes = up(np.array([rng.integers(6, size=size), rng.integers(6, 9, size)], np.uint16))
    cross, pairs, owned = xp.ones((9, width)), xp.ones((9, 9)), xp.ones((4, 8))
    members = up(np.array([*([a, 2 + b] for a in range(2) for b in range(3)), [5, -1], [6, -1], [7, -1]], np.int32))
    kernels.coded_cross(rows, weights, codes, cross)
    kernels.coded_pairs(weights, codes, None, pairs)
    kernels.coded_pairs(weights, codes[1:], codes[:1], pairs)
    kernels.coded_sums(weights, codes, members, up(rng.integers(4, size=size, dtype=np.int32)), owned)
    yield from [("coded_cross", cross), ("coded_pairs", pairs), ("coded_sums", owned)]
    yield "coded_index", kernels.coded_index(codes, up(rng.normal(size=9)))
    yield "meat", kernels.meat(values.astype("float64"), contrast, weights, layout.offsets)
    yield "run_sums", kernels.run_sums(rows, weights, layout.offsets)
    yield "predictor", kernels.predictor(values, up(origin), contrast, layout.crossing, up(rng.normal(size=levels)))
    yield "schur_diagonal", kernels.schur_diagonal(layout, levels)
    yield "schur_product", kernels.schur_product(layout, effects)
    yield "schur_columns", kernels.schur_columns(layout, np.arange(_LEVELS[0] - 3, levels), levels)
    upper = kernels.schur_matrix(layout, levels, levels**2)
    assert upper is not None
    yield "schur_matrix", kernels.to_scipy(upper).toarray()
    yield "sparse_product", kernels.sparse_product(kernels.sparse(upper), effects)
    basis, loadings = (up(rng.normal(size=(size, count))) for count in (1, 2))
    slopes = Slopes(basis, xp.where(layout.crossing >= 0, layout.crossing + levels, -1).astype("int32"), loadings)
    sloped = kernels.schur_matrix(replace(layout, slopes=slopes), 2 * levels, 4 * levels**2)
    assert sloped is not None
    yield "schur_matrix", kernels.to_scipy(sloped).toarray()
    yield "less_slopes", kernels.less_slopes(values, up(origin), replace(slopes, codes=layout.crossing), effects)
    for part in kernels.divided(up(np.arange(-20, 21) / 10), up(np.full(41, 0.1 if case.weighted else -0.1))):
        yield "divided", part
    yield "run_codes", kernels.run_codes(layout.offsets, size)
    yield "look_up", kernels.look_up(up(rng.normal(size=9)), codes[0])
    yield "dots", kernels.dots(effects, sums)
    kernels.combine(sums, contrast, effects, up(origin))
    yield "combine", sums
    alive = xp.ones(size, "bool")
    kernels.peel(layout.crossing, up(rng.random(size) < 0.1), up(rng.random(levels) < 0.9), alive)
    yield "peel", alive


def _likelihood_results(backend: Backend, case: Case, rng: np.random.Generator) -> Iterator[tuple[str, Any]]:
    """The likelihoods take turns by the width of the case, which they do not use."""
    kernels, up, sizes = backend.kernels, backend.xp.asarray, [size + 2 for size in case.sizes[:12]]
    layout, size = _layout(replace(case, sizes=sizes), rng, up), sum(sizes)
    counts, index = up(1.0 * rng.poisson(3, size)), up(3 * rng.normal(size=size))
    for of_shape in (False, True):
        yield "negbin_terms", kernels.negbin_terms(0.3 * case.width**3, counts, index, of_shape)
    for family in range(case.width % 2, len(FAMILIES), 2):
        outcome = rng.gamma(2, size=size) if family > FAMILIES.index("poisson") else np.resize([0, 1, 0.3], size)
        outcome, base = up(outcome), rng.normal(size=size)
        eta = kernels.profile(family, outcome, up(base), layout)
        yield "profile", eta
        yield "inverse_link", kernels.inverse_link(family, eta)
        if family < FAMILIES.index("cloglog"):
            yield "likelihood_terms", kernels.likelihood_terms(family, outcome, up(30 * base))
        terms = kernels.likelihood_terms(family, outcome, eta)
        yield "likelihood_terms", terms
        for part in kernels.working(terms, terms[3], outcome, eta, layout.weights, np.array([0.0, np.nan])):
            yield "working", part


def _conditional_results(backend: Backend, case: Case, rng: np.random.Generator) -> Iterator[tuple[str, Any]]:
    up, sizes = backend.xp.asarray, [min(size, 150) + 2 for size in case.sizes[:6]]
    outcome = np.concatenate(
        [rng.permutation(size) < [size // 2, size - 1, size * 2 // 3][at % 3] for at, size in enumerate(sizes)]
    )
    offsets, values = np.r_[0, np.cumsum(sizes)], rng.normal(size=(len(outcome), min(case.width, 9) // 2 + 1))
    layout = Layout(offsets, 1 / np.array(sizes), None, np.empty((len(outcome), 0), np.int32))
    eta = CPU.kernels.profile(FAMILIES.index("logit"), 1.0 * outcome, values.sum(axis=1), layout)
    for part in backend.kernels.conditional(up(values), up(1.0 * outcome), up(eta), up(offsets)):
        yield "conditional", part


def _random_results(backend: Backend, case: Case, rng: np.random.Generator) -> Iterator[tuple[str, Any]]:
    up, draws, kind, count = backend.xp.asarray, backend.draws, case.width % 4, min(len(case.sizes), 40)
    labels = up(np.arange(count) if kind == len(WILD_WEIGHTS) else rng.integers(-(2**63), 2**63, count))
    seed, sums, loads = 2**62 + case.seed, rng.normal(size=(count, 3, 4)), rng.normal(size=(3, 3, 2 + case.width % 2))
    yield "uniform", draws.uniform(seed, labels, 7, 4)
    yield "wild_weights", draws.wild_weights(kind, seed, labels, 120, 20)
    yield "wild_meat", draws.wild_meat(kind, seed, labels, 127, 3, up(sums), up(loads))
    shape = np.array([0, 3, 12, 13, 30, 38]), 1 + case.width % 3, case.width % 3, np.array([0.3, 0.6, 0.5, 0.2])
    yield "simulate", draws.simulate(seed, 5, 3, *shape, kind, 32)


def _key_results(backend: Backend, case: Case, rng: np.random.Generator) -> Iterator[tuple[str, Any]]:
    tables, kernels, size = backend.tables, backend.kernels, sum(case.sizes)
    draws = rng.integers(-20, 20, size)
    text = pa.array(["é" * (abs(draw) % 11) + str(draw) * (draw % 3) for draw in draws.tolist()], pa.large_string())
    table = tables.from_arrow(pa.table({"whole": draws + 2**62, "real": rng.permutation(draws) / 2, "text": text}))
    table = tables.keys(table, ["whole", "real", "text"], {})
    yield "derive", tables.numbers(tables.derive(table, "", ["text"], lambda own: pc.utf8_length(own[0])), "")
    for key in (("whole",), ("real",), ("text",), ("real", "text")):
        hashes = tables.hash(tables.select(table, key), seed=len(key) - 1)
        yield "hash", hashes
        yield "smallest", kernels.smallest(hashes, 16)
        codes, levels = tables.factorize(tables.select(table, key))
        yield "factorize", codes
        yield "factorize", tables.to_arrow(tables.concat([levels, levels]))
        for part in kernels.sort_codes(codes, len(levels) + 2):
            yield "sort_codes", part


def _near_results(backend: Backend, case: Case, rng: np.random.Generator) -> Iterator[tuple[str, Any]]:
    """On a cap round the pole, in six strips of fifteen points."""
    up, values = backend.xp.asarray, backend.xp.asarray(rng.normal(size=(90, min(case.width, 9))))
    yield "stamped_scores", backend.kernels.stamped_scores(values, values[0], values[:, 0].copy(), values[:, -1].copy())
    yield "bartlett", backend.kernels.bartlett(values, up(np.cumsum(rng.integers(1, 4, 90))), case.width % 5)
    lat, lon = 60 + 5 * (np.arange(90) // 15 + rng.random(90)), np.sort(rng.uniform(-180, 180, (6, 15))).ravel()
    bounds = np.c_[lat.reshape(6, 15).min(axis=1), lat.reshape(6, 15).max(axis=1)]
    for is_spherical in (False, True):
        points = Strips.described(backend.xp, up(np.c_[lat, lon]), is_spherical)
        strips = Strips(points, up(np.arange(0, 91, 15)), up(bounds), 18.0 + case.width % 7, is_spherical)
        yield "near_sums", backend.kernels.near_sums(strips, values, points, case.weighted)
