"""The conditional logit against enumeration and exact arithmetic."""

import decimal
import itertools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import hdfe_dask as hd
from hdfe_dask.backend import Layout
from hdfe_dask.cli import run
from hdfe_dask.cpu import CPU
from hdfe_dask.estimators.conditional import likelihood as conditional
from tests.support.data import shard_rows, write_parts
from tests.support.likelihoods import outcomes

FORMULA = "y ~ x1 + x2 | worker"


def kernel(x, y, index, backend=CPU):
    up, offsets = backend.xp.asarray, np.array([0, len(y)])
    layout = Layout(up(offsets), up(np.array([1 / len(y)])), None, up(np.empty((len(y), 0), np.int32)))
    eta = backend.kernels.profile(0, up(1.0 * y), up(index), layout)
    halves, residuals, loglik = map(backend.to_host, backend.kernels.conditional(up(x), up(1.0 * y), eta, up(offsets)))
    return loglik[0], residuals @ x, x.T @ halves + halves.T @ x


def enumerated(x, y, index):
    sets = np.array([np.isin(range(len(y)), chosen) for chosen in itertools.combinations(range(len(y)), int(y.sum()))])
    shares, sums = special.softmax(sets @ index), sets @ x
    mean = shares @ sums
    return y @ index - special.logsumexp(sets @ index), y @ x - mean, (sums - mean).T * shares @ (sums - mean)


def recursed(x, y, index, digits=28):
    """The textbook recursion along one direction, in decimals whose exponents cannot overflow."""
    with decimal.localcontext(prec=digits, Emax=10**9, Emin=-(10**9)):
        count, exact = int(y.sum()), np.vectorize(decimal.Decimal, otypes=[object])
        value, first, second = exact(np.zeros((3, count + 1)))
        value[0] += 1
        for t, (z, odds) in enumerate(zip(exact(x), np.exp(exact(index)), strict=True)):
            low, high = max(count - len(y) + t, 0), min(t + 1, count)
            v, f, s, up = (
                value[low:high] * odds,
                first[low:high] * odds,
                second[low:high] * odds,
                slice(low + 1, high + 1),
            )
            moved = f + v * z
            value[up], first[up], second[up] = value[up] + v, first[up] + moved, second[up] + s + (f + moved) * z
        mean = first[-1] / value[-1]
        found = sum(exact(index[y > 0])) - value[-1].ln(), sum(exact(x[y > 0])) - mean, second[-1] / value[-1] - mean**2
        return list(map(float, found))


@settings(max_examples=200)
@given(st.integers(0, 10**6), st.integers(2, 11), st.integers(1, 10), st.sampled_from([0, 1, 10, 700]))
def test_small_groups_equal_enumeration(seed, size, width, scale):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(size, width)), 1 * (rng.permutation(size) < rng.integers(1, size))
    index = scale * rng.choice([-1, 0, 1], size) + rng.normal(size=size)
    for ours, theirs in zip(kernel(x, y, index), enumerated(x, y, index), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize(("size", "count", "scale"), [(3000, 1500, 0), (600, 250, 700), (3000, 2990, 3), (900, 400, 8)])
def test_large_groups_equal_a_recursion_in_high_precision(size, count, scale):
    rng = np.random.default_rng(size)
    x, y, direction = rng.normal(size=(size, 2)), 1 * (rng.permutation(size) < count), np.array([1.0, -2.0])
    index = scale * rng.choice([-1, 1], size) + np.sort(x[:, 0]) + x[:, 1]
    loglik, gradient, information = kernel(x, y, index)
    found = [loglik, gradient @ direction, direction @ information @ direction]
    np.testing.assert_allclose(found, recursed(x @ direction, y, index), rtol=1e-10)


@pytest.fixture
def frame():
    frame = outcomes("logit", rows=700, workers=160)
    return frame.assign(gw=1 + frame.worker % 3, team=frame.worker % 11)


def by_group(frame, beta):
    informative = frame[frame.groupby("worker").y.transform("nunique") > 1]
    for _, group in informative.groupby("worker"):
        x = group[["x1", "x2"]].to_numpy()
        yield group.gw.iloc[0], group.team.iloc[0], *enumerated(x, group.y.to_numpy(), x @ beta + group.off.to_numpy())


@pytest.mark.parametrize("vcov", ["iid", "hetero", {"CRV1": "team"}])
def test_a_fit_with_weights_an_offset_and_each_variance(frame, vcov):
    with shard_rows(150):
        fit = hd.clogit("y ~ x1 + team + x2 | worker", frame, vcov, weights="gw", offset="off")
    weights, teams, logliks, scores, informations = map(
        np.array, zip(*by_group(frame, fit.coef().to_numpy()), strict=True)
    )
    np.testing.assert_allclose(weights @ scores, 0, atol=1e-9)
    wanted = bread = np.linalg.inv(np.tensordot(weights, informations, 1))
    if vcov != "iid":
        sums = (
            pd.DataFrame(weights[:, None] * scores).groupby(np.arange(len(teams)) if vcov == "hetero" else teams).sum()
        )
        wanted = bread @ (sums.T @ sums).to_numpy() @ bread * len(sums) / (len(sums) - 1)
    np.testing.assert_allclose(fit.covariance(), wanted, rtol=1e-6)
    np.testing.assert_allclose(fit.with_vcov("iid").covariance(), bread, rtol=1e-6)
    null = sum(weight * loglik for weight, _, loglik, _, _ in by_group(frame, np.zeros(2)))
    assert (fit.stats.loglik, fit.stats.lr) == pytest.approx((weights @ logliks, 2 * (weights @ logliks - null)))
    assert (fit.collinear, fit.effects.worker, fit.nobs + fit.dropped.constant_outcome) == (["team"], len(teams), 700)
    assert all(word in str(fit) for word in ("Odds ratio", "Likelihood-ratio", "constant within groups"))


@pytest.mark.parametrize("method", conditional.METHODS)
def test_frequency_weights_count_copies_and_crv3_refits(frame, method):
    copies = pd.concat(frame[frame.gw > at].assign(worker=lambda f, at=at: 3 * f.worker + at) for at in range(3))
    counted = hd.clogit(FORMULA, frame, "hetero", method=method, weights="gw", weights_type="fweights")
    np.testing.assert_allclose(counted.tidy(), hd.clogit(FORMULA, copies, "hetero", method=method).tidy(), rtol=1e-6)
    assert ("toward zero" in str(counted)) == (method != "exact")
    fit = hd.clogit(FORMULA, frame, {"CRV3": "gw"}, method=method)
    moves = np.array([hd.clogit(FORMULA, frame[frame.gw != g], method=method).coef() - fit.coef() for g in (1, 2, 3)])
    np.testing.assert_allclose(fit.covariance(), 2 / 3 * moves.T @ moves, rtol=1e-6)


def test_effects_predictions_and_partial_effects(frame):
    fit = hd.clogit("y ~ x1 + d | worker", frame)
    index = frame[["x1", "d"]] @ fit.coef() + frame.worker.map(fit.fixef()["worker"])
    np.testing.assert_allclose(fit.predict(), special.expit(index), rtol=1e-9)
    np.testing.assert_allclose(fit.resid().groupby(frame.worker).sum(), 0, atol=1e-9)
    slope, lift = fit.coef()
    wanted = [
        slope * special.expit(index) * special.expit(-index),
        special.expit(index + lift * (1 - frame.d)) - special.expit(index - lift * frame.d),
    ]
    np.testing.assert_allclose(fit.partial_effects().coef(), np.nansum(wanted, axis=1) / len(frame), rtol=1e-8)


def test_units_a_huge_offset_and_a_group_of_thousands(frame):
    fit = hd.clogit(FORMULA, frame)
    moved = frame.assign(
        x1=frame.x1 * 1e-9, x2=frame.x2 + 1e9, big=700.0 * (frame.worker % 3 - 1), steep=300 * frame.x1
    )
    np.testing.assert_allclose(hd.clogit(FORMULA, moved, offset="big").tstat(), fit.tstat(), rtol=1e-5)
    assert hd.clogit(FORMULA, frame.join(moved.steep), offset="steep").coef().x1 == pytest.approx(
        fit.coef().x1 - 300, abs=1e-6
    )
    large = outcomes("logit", rows=12_000, workers=3)
    np.testing.assert_allclose(
        hd.clogit(FORMULA, large).coef(), hd.feglm(FORMULA, large, "logit").bias_corrected().coef(), rtol=1e-6
    )


def test_tasks_are_cut_by_work(monkeypatch):
    rows = CPU.tile_bytes // 16  # with three columns, one shard of more than one tile
    frame, seen, real = outcomes("logit", rows=rows, workers=rows // 3), [], conditional.Workload.of
    frame.loc[: rows // 2 - 1, "worker"] = np.arange(rows // 2) // 1500
    monkeypatch.setattr(conditional.Workload, "of", lambda *given: seen.append(real(*given)) or seen[-1])
    assert hd.clogit(FORMULA, frame).run.shards == 1
    assert len(seen[0].shards) > 1
    assert [part.start for part in seen[0].tiles] == [0, *(part.stop for part in seen[0].tiles[:-1])]


@pytest.mark.parametrize(
    ("formula", "options", "words"),
    [
        ("n ~ x1 | worker", {}, "'n' holds [23]"),
        ("I(team > 3) ~ x1 | worker", {}, "does not vary"),
        ("I(x2 > 0) ~ x1 + x2 | worker", {}, "predicted perfectly by .*'x2'"),
        ("y ~ x1 + I(y * (x2 > 1)) | worker", {}, r"predicted perfectly by 'I\(y"),
        ("y ~ x1 | worker", {"vcov": {"CRV1": "firm"}}, "split some groups"),
        ("y ~ x1 | worker + year", {}, r"C\(year\)"),
        ("y ~ x1", {}, "one group"),
        ("y ~ team | worker", {}, "No regressor varies"),
        ("y ~ x1 | worker", {"weights": "w"}, "vary within the group with worker = "),
        ("y ~ x1 | worker", {"iwls_maxiter": 1}, "deviance went"),
    ],
)
def test_bad_input(frame, formula, options, words):
    with pytest.raises(hd.HdfeError, match=words):
        hd.clogit(formula, frame, **options)


def test_a_group_past_the_limit_is_refused():
    frame = outcomes("logit", rows=100_000).assign(worker="all")
    with pytest.raises(hd.DataError, match=r"worker = 'all' has 100,000 rows.*efron"):
        hd.clogit(FORMULA, frame)
    assert hd.clogit(FORMULA, frame, method="efron").nobs == 100_000


def test_the_command_and_saving(frame, tmp_path, capsys):
    folder = write_parts(frame, tmp_path / "data", 3)
    assert run(["clogit", FORMULA, folder, "--json", "--output", str(tmp_path / "fit.json")]) == 0
    fit, saved = hd.clogit(FORMULA, frame), hd.load(tmp_path / "fit.json")
    assert json.loads(capsys.readouterr().out)["coefficients"][0]["estimate"] == pytest.approx(fit.coef().x1)
    np.testing.assert_allclose(saved.partial_effects().tidy(), fit.partial_effects().tidy(), rtol=1e-7)
    assert str(hd.load(Path(__file__).parents[1] / "data" / "clogit-v1.json")) == str(fit)
