"""feols against dummy-variable least squares, and what must not change its result."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hdfe_dask as hd
from hdfe_dask.partitioning import plan
from tests.support import oracle
from tests.support.data import panel, shard_rows

EFFECTS = st.sampled_from(
    [
        [],
        ["worker"],
        ["year"],
        ["worker", "year"],
        ["worker", "firm", "year"],
        ["firm^year", "worker"],
        ["cohort", "firm"],
    ]
)
VCOVS = st.sampled_from(
    ["iid", "hetero"]
    + [{"CRV1": key} for key in ("worker", "firm", "cohort", "region^year", "worker + firm", "firm + year + cohort")]
)
SEEDS = st.integers(0, 10**6)


def formula(effects):
    return "y ~ x1 + x2" + (f" | {' + '.join(effects)}" if effects else "")


@pytest.fixture(autouse=True)
def partition_small_panels(monkeypatch):
    monkeypatch.setattr(plan, "FEW_LEVELS", 25)


@settings(max_examples=150)
@given(
    SEEDS,
    EFFECTS,
    VCOVS,
    st.sampled_from([None, "w"]),
    st.sampled_from([23, 100, 250, 1000, 1000]),
    st.booleans(),
    st.booleans(),
)
def test_equals_dummy_variable_least_squares(seed, effects, vcov, weights, rows, grouped, singletons):
    frame, rng = panel(seed, rows=400, workers=110), np.random.default_rng(seed)
    for name in ("y", "x1", "firm", "w"):
        frame[name] = frame[name].mask(rng.random(len(frame)) < 0.02)
    frame.loc[rng.integers(400, size=3), "w"] = 0
    frame.loc[rng.integers(400), "x2"] = np.inf
    frame = frame.sort_values("worker") if grouped else frame
    with shard_rows(rows):
        fit = hd.feols(formula(effects), frame, vcov, weights=weights, fixef_rm="singleton" if singletons else "none")
    oracle.assert_agrees(fit, oracle.ols(frame, "y", ["x1", "x2"], effects, vcov, weights, singletons))
    assert fit.nobs + sum(fit.dropped.values()) == len(frame)


@settings(max_examples=30)
@given(SEEDS, EFFECTS, VCOVS, st.sampled_from([40, 1000]))
def test_frequency_weights_equal_repeated_rows(seed, effects, vcov, rows):
    frame = panel(seed, rows=300, workers=130)
    with shard_rows(rows):
        fit = hd.feols(formula(effects), frame, vcov, weights="n", weights_type="fweights")
    repeated = frame.loc[frame.index.repeat(frame.n)]
    oracle.assert_agrees(fit, oracle.ols(repeated, "y", ["x1", "x2"], effects, vcov))
    assert fit.stats == pytest.approx(hd.feols(formula(effects), repeated, vcov).stats, nan_ok=True)


@settings(max_examples=25)
@given(SEEDS, EFFECTS, VCOVS, st.integers(15, 600))
def test_row_order_and_shard_count_change_nothing(seed, effects, vcov, rows):
    frame = panel(seed)
    with shard_rows(rows):
        shuffled = hd.feols(formula(effects), frame.sample(frac=1, random_state=seed), vcov)
    oracle.assert_same(shuffled, hd.feols(formula(effects), frame, vcov))


@settings(max_examples=12)
@given(SEEDS, EFFECTS, VCOVS)
def test_spilling_changes_no_bit(seed, effects, vcov):
    frame = panel(seed)
    with shard_rows(100):
        spilled, held = (hd.feols(formula(effects), frame, vcov, memory_limit=limit) for limit in ("1MB", None))
    assert spilled.run.spilled_bytes > 0 == held.run.spilled_bytes
    assert spilled.tidy().equals(held.tidy())


@settings(max_examples=10)
@given(SEEDS, EFFECTS, VCOVS)
def test_the_scheduler_changes_no_bit(cluster, seed, effects, vcov):
    frame = panel(seed)
    with shard_rows(200):
        there, here = (
            hd.feols(formula(effects), frame, vcov, weights="w", client=client) for client in (cluster, None)
        )
    assert (there.run.scheduler, here.run.scheduler) == ("distributed", "threads")
    assert there.tidy().equals(here.tidy())


@settings(max_examples=40)
@given(SEEDS, EFFECTS, st.sampled_from(["iid", "hetero", {"CRV1": "firm"}]), *[st.sampled_from([1e-9, 1.0, 1e12])] * 3)
def test_units_change_no_t_statistic(seed, effects, vcov, x_unit, y_unit, w_unit):
    frame = panel(seed)
    scaled = frame.assign(x1=frame.x1 * x_unit, y=frame.y * y_unit, w=frame.w * w_unit)
    with shard_rows(200):
        fit, plain = (hd.feols(formula(effects), data, vcov, weights="w") for data in (scaled, frame))
    np.testing.assert_allclose(fit.tstat(), plain.tstat(), rtol=1e-8)


@settings(max_examples=25)
@given(SEEDS, EFFECTS, st.sampled_from(["float64", "float32"]))
def test_a_huge_mean_costs_no_digits(seed, effects, precision):
    frame = panel(seed)
    frame[["x1", "y"]] = (frame[["x1", "y"]] + 1e9) - 1e9  # so that the shift is exact
    with shard_rows(200):
        fit = hd.feols(
            formula(effects), frame.assign(x1=frame.x1 + 1e9, y=frame.y + 1e9), "hetero", precision=precision
        )
    plain = hd.feols(formula(effects), frame, "hetero")
    rtol = 1e-9 if precision == "float64" else 1e-5
    np.testing.assert_allclose(fit.tstat()[["x1", "x2"]], plain.tstat()[["x1", "x2"]], rtol=rtol)
