"""The CPU kernels against dense linear algebra."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hdfe_dask.backend import Slopes
from hdfe_dask.cpu import kernels, sweeper, tables
from tests.support.layouts import dense_parts, random_layout

SEEDS, WIDTHS = st.integers(0, 10**6), st.integers(1, 27)


@settings(max_examples=60)
@given(SEEDS, WIDTHS, st.booleans(), st.sampled_from([np.float32, np.float64]))
def test_row_kernels(seed, width, weighted, dtype):
    rng = np.random.default_rng(seed)
    layout, levels = random_layout(rng, rng.integers(0, 6, size=12), weighted)
    dummies, weights, within = dense_parts(layout, levels)
    values, effects = rng.normal(size=(len(weights), width)).astype(dtype), rng.normal(size=(levels, width))
    origin, contrast, wide = rng.normal(size=width), rng.normal(size=width), values.astype(float)

    np.testing.assert_allclose(
        kernels.demean(values, origin, layout, effects), within @ (wide - origin - dummies @ effects), atol=1e-12
    )
    np.testing.assert_allclose(
        kernels.moments(values, origin, layout.weights), [weights @ (wide - origin) ** p for p in (1, 2)], atol=1e-12
    )
    np.testing.assert_allclose(kernels.gram(wide, layout.weights), wide.T * weights @ wide, atol=1e-12)
    sums = np.zeros((levels, width))
    kernels.scatter(wide, layout.weights, layout.crossing, sums)
    np.testing.assert_allclose(sums, dummies.T * weights @ wide, atol=1e-12)
    scores = np.array(
        [part.sum(axis=0) for part in np.split(wide * (weights * (wide @ contrast))[:, None], layout.offsets[1:-1])]
    )
    np.testing.assert_allclose(
        kernels.meat(wide, contrast, layout.weights, layout.offsets), scores.T @ scores, atol=1e-9
    )

    schur = dummies.T * weights @ within @ dummies
    np.testing.assert_allclose(kernels.schur_product(layout, effects), schur @ effects, atol=1e-12)
    np.testing.assert_allclose(kernels.schur_diagonal(layout, levels), np.diag(schur), atol=1e-12)
    upper = kernels.schur_matrix(layout, levels, 10**6)
    np.testing.assert_allclose(upper.toarray(), np.triu(schur), atol=1e-12)
    np.testing.assert_allclose(kernels.sparse_product(kernels.sparse(upper), effects), upper @ effects, atol=1e-12)


@settings(max_examples=40)
@given(SEEDS, st.integers(1, sweeper.WIDEST), st.booleans(), st.booleans(), st.sampled_from([np.float32, np.float64]))
def test_sweeps_over_blocks_of_columns(seed, width, weighted, picks, dtype):
    rng = np.random.default_rng(seed)
    layout, levels = random_layout(rng, rng.choice([0, 1, 2, 7, 150], 14, p=[0.2, 0.2, 0.2, 0.3, 0.1]), weighted)
    dummies, weights, within = dense_parts(layout, levels)
    size, cuts = len(weights), np.unique([0, *rng.integers(0, width, 3), width])
    runs = [
        (rng.normal(size=(size + 5 * picks, count + 2)).astype(dtype), 1, count) for count in np.diff(cuts).tolist()
    ]
    chosen = np.sort(rng.choice(size + 5, size, replace=False)) if picks else None
    values = np.hstack([block[:, 1:-1] for block, _, _ in runs]).astype(float)[
        slice(None) if chosen is None else chosen
    ]
    effects, (origin, centre, contrast) = rng.normal(size=(levels, width)), rng.normal(size=(3, width))
    rows, given = within @ (values - origin - dummies @ effects), (runs, chosen, origin, layout, effects)

    sums = np.zeros((levels, width))
    gram, moments = sweeper.project(*given, sums, centre)
    np.testing.assert_allclose(gram, rows.T * weights @ rows, atol=1e-9)
    np.testing.assert_allclose(sums, dummies.T * weights @ rows, atol=1e-10)
    np.testing.assert_allclose(moments, [weights @ (values - centre) ** p for p in (1, 2)], atol=1e-10)

    unweighted = rows * (rows @ contrast)[:, None]
    scores = unweighted * weights[:, None]
    for unit, meat in [(None, 0 * gram), ("rows", scores.T @ scores), ("copies", unweighted.T @ scores)]:
        sums = np.zeros((levels, width))
        np.testing.assert_allclose(sweeper.scores(*given, contrast, unit, layout.crossing, sums), meat, atol=1e-8)
        np.testing.assert_allclose(sums, dummies.T @ scores, atol=1e-9)
    if (np.diff(layout.offsets)[layout.inverse == 0] == 0).all():
        totals = np.array([part.sum(axis=0) for part in np.split(scores, layout.offsets[1:-1])])
        found = sweeper.scores(*given, contrast, "groups", layout.crossing, sums[:0])
        np.testing.assert_allclose(found, totals.T @ totals, atol=1e-8)


@given(SEEDS, st.sampled_from([3, 5000, 2**62]), st.sampled_from([0, 1, 9000]))
def test_factorize_and_smallest(seed, span, size):
    words = np.random.default_rng(seed).integers(-span, span, size) * 2
    codes, levels = tables.factorize(pa.table({"k": words}))
    assert np.array_equal(levels["k"].to_numpy()[codes], words)
    assert len(levels) == len(set(words))
    assert np.array_equal(kernels.smallest(words.view(np.uint64), 10), np.unique(words.view(np.uint64))[:10])


def test_hashes_follow_the_value_and_not_the_type():
    def hashes(values, kind):
        return tables.hash(tables.keys(pa.table({"k": pa.array(values, kind)}), ["k"], {})).tolist()

    assert hashes([7, 0, -3], pa.int8()) == hashes([7, 0, -3], pa.int64()) == hashes([7.0, -0.0, -3.0], pa.float32())
    assert len(set(hashes(["7", "007", "", "\0", "12345678", "123456789"], pa.large_string()))) == 6


@pytest.mark.parametrize("width", [1, 4, 5])
def test_pack_flags_rows_that_are_not_finite(width):
    columns = np.arange(4.0 * width).reshape(width, 4)
    columns[-1, 1], columns[0, 3] = np.nan, -np.inf
    packed, finite = kernels.pack(list(columns), np.ones(width), np.float32)
    np.testing.assert_array_equal(packed, columns.T - 1)
    assert finite.tolist() == [True, False, True, False]


@settings(max_examples=40)
@given(SEEDS, st.integers(0, 2), st.integers(0, 3), st.booleans())
def test_the_matrix_with_slopes(seed, own, crossing, weighted):
    rng = np.random.default_rng(seed)
    layout, levels = random_layout(rng, rng.integers(0, 9, size=12), weighted)
    layout = replace(layout, crossing=layout.crossing[np.arange(len(layout.crossing)) // 3 * 3])
    dummies, weights, within = dense_parts(layout, levels)
    size, groups = len(weights), np.repeat(np.arange(12), np.diff(layout.offsets))
    codes = np.where(rng.random((size, crossing)) < 0.1, -1, levels + 2 * np.arange(crossing) + groups[:, None] % 2)
    slopes = Slopes(rng.normal(size=(size, own)), codes.astype(np.int32), rng.normal(size=(size, crossing)))
    slopes = replace(slopes, basis=within @ slopes.basis * (layout.inverse[groups] > 0)[:, None])
    loaded = ((codes[:, :, None] == levels + np.arange(2 * crossing)) * slopes.loadings[:, :, None]).sum(axis=1)
    columns = np.c_[dummies, loaded]
    along = (slopes.basis[:, :, None] * (groups[:, None] == np.arange(12))[:, None]).reshape(size, 12 * own)
    shares = along.T * weights @ columns
    upper = kernels.schur_matrix(replace(layout, slopes=slopes), levels + 2 * crossing, 10**6)
    assert upper.has_sorted_indices
    wanted = np.triu(columns.T * weights @ within @ columns - shares.T @ shares)
    np.testing.assert_allclose(upper.toarray(), wanted, atol=1e-10)
    assert upper.nnz == 0 or kernels.schur_matrix(replace(layout, slopes=slopes), len(wanted), upper.nnz - 1) is None


@pytest.mark.parametrize("kind", ["int8", "int16", "int32", "uint8", "uint32", "int64"])
def test_keys_at_the_ends_of_their_type(kind):
    ends = np.iinfo(kind)
    values = np.random.default_rng(0).choice(np.array([ends.min, ends.min + 1, 0, 5, ends.max], kind), 40_000)
    codes, levels = tables.factorize(table := pa.table({"k": values}))
    assert np.array_equal(levels["k"].to_numpy()[codes], values)
    assert len(levels) == len(set(values))
    assert np.array_equal(tables.hash(table), tables.hash(pa.table({"k": values.astype("int64")})))
