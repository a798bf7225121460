"""The negative binomial, outcomes between 0 and 1, and choice probabilities."""

import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import hdfe_dask as hd
from hdfe_dask.partitioning import plan
from tests.support import dense, oracle
from tests.support.data import located, shard_rows, write_parts


@pytest.fixture(autouse=True)
def local_effect(monkeypatch):
    monkeypatch.setattr(plan, "FEW_LEVELS", 0)


def negbin(frame, regressors, effects, weights=None, offset=0.0):
    """Newton's method on all the parameters, with numerical second derivatives. Its last one is log θ.

    The influence of each row is fixest's, in which the score of θ is not projected off the effects.
    """
    y, w = frame["count"].to_numpy(float), frame[weights].to_numpy() if weights else np.ones(len(frame))
    absorbed = oracle.dummies(frame, effects)
    vectors, values, _ = np.linalg.svd(absorbed, full_matrices=False)
    design = np.c_[frame[regressors], vectors[:, values > 1e-9]]

    def rows(eta, shape):
        mean, theta = np.exp(eta), np.exp(shape)
        by_shape = (
            special.digamma(y + theta) - special.digamma(theta) - np.log1p(mean / theta) + (mean - y) / (mean + theta)
        )
        return w * np.array([theta * (y - mean) / (mean + theta), theta * by_shape])

    at = np.r_[np.linalg.lstsq(design, np.log(y + 1) - offset)[0], 0.5]
    for step in range(25):
        eta = design @ at[:-1] + offset
        own = rows(eta, at[-1])
        by_eta, by_shape = ((rows(eta - a, at[-1] - b) - rows(eta + a, at[-1] + b)) / 2e-5 for a, b in 1e-5 * np.eye(2))
        across = design.T @ by_shape[0] * (step > 4)
        information = np.block(
            [[design.T @ (design * by_eta[0][:, None]), across[:, None]], [across, abs(by_shape[1].sum())]]
        )
        scores = np.c_[design * own[0][:, None], own[1]]
        at += np.clip(
            np.linalg.solve(information, scores.sum(axis=0)) * (np.arange(len(at)) < len(at) - (step < 3)), -50, 50
        )
    theta, inverse = np.exp(at[-1]), np.linalg.inv(information)
    loglik = w @ stats.nbinom.logpmf(y, theta, theta / (theta + np.exp(eta)))
    size, root = len(regressors), np.sqrt(by_eta[0])
    within = np.c_[oracle.partial_out(design[:, :size], absorbed, root) * (own[0] / root)[:, None], own[1]]
    return at[:size], theta, loglik, inverse, within @ inverse[np.ix_(*[[*range(size), -1]] * 2)]


@pytest.mark.parametrize(
    ("seed", "effects"), list(enumerate([["kind"], ["cohort", "firm", "year"], ["firm[t]", "kind"]]))
)
def test_the_negative_binomial_equals_newton_on_all_parameters(seed, effects):
    frame = located(seed, rows=900, workers=200).assign(count=lambda own: own["count"] - 1)
    with shard_rows(300), hd.dataset(frame) as held:
        fit = hd.fenegbin(f"count ~ x1 + x2 | {' + '.join(effects)}", held, weights="w", offset="log(n)")
        robust = fit.with_vcov("hetero")
        back = robust.with_vcov("iid")
    coefficients, theta, loglik, inverse, influence = negbin(
        frame, ["x1", "x2"], effects, "w", np.log(frame.n.to_numpy())
    )
    n, k = len(frame), oracle.parameters(frame, 2, effects)
    np.testing.assert_allclose(fit.coef(), coefficients, atol=1e-7)
    assert [fit.stats.theta, fit.stats.loglik, fit.stats.theta_se, fit.stats.aic] == pytest.approx(
        [theta, loglik, theta * (inverse[-1, -1] * (n - 1) / (n - k)) ** 0.5, 2 * (k + 1 - loglik)], rel=1e-6
    )
    assert fit.stats.null_loglik == pytest.approx(negbin(frame, [], [], "w", np.log(frame.n.to_numpy()))[2])
    dense.assert_covariance(fit, inverse[:2, :2] * (n - 1) / (n - k))
    joint = influence.T @ influence * n / (n - k)
    dense.assert_covariance(robust, joint[:2, :2])
    assert [robust.stats.theta_se, back.stats.theta_se] == pytest.approx(
        [theta * joint[2, 2] ** 0.5, fit.stats.theta_se], rel=1e-6
    )


def test_what_follows_a_negative_binomial(cluster, tmp_path):
    frame = located()
    with shard_rows(150):
        fit = hd.fenegbin(
            "count ~ x1 | firm", write_parts(frame, tmp_path / "parts", 2), {"CRV1": "cohort"}, client=cluster
        )
    assert (fit.estimator, fit.stats.theta) == ("fenegbin", pytest.approx(negbin(frame, ["x1"], ["firm"])[1]))
    assert "Negative binomial" in str(fit)
    assert "Theta" in hd.etable(fit)
    assert pickle.loads(pickle.dumps(fit)).tidy().equals(fit.tidy())
    again = hd.load(fit.to_dict()).with_data(frame)
    np.testing.assert_allclose(again.with_vcov({"CRV1": "cohort"}).se(), fit.se(), rtol=1e-6)
    assert again.partial_effects().coef().x1 == pytest.approx(again.predict().mean() * fit.coef().x1)
    assert 0 <= again.wildboottest("x1", null=0.3).pvalue <= 1
    refits = np.array([np.r_[negbin(frame[frame.kind != own], ["x1"], ["firm"])[:2]] for own in "abc"])
    moves, jackknife = refits - [fit.coef().x1, fit.stats.theta], again.with_vcov({"CRV3": "kind"})
    assert [jackknife.se().x1, jackknife.stats.theta_se] == pytest.approx(
        np.sqrt(2 / 3 * np.square(moves).sum(axis=0)), rel=1e-5
    )
    with pytest.raises(hd.FormulaError, match="no bias correction"):
        again.bias_corrected()


@pytest.mark.parametrize(("theta", "mean"), [(0.02, 3), (300, 2000), (5, 0.1), (2, 1e7)])
def test_any_shape_is_found(theta, mean):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=4000), "g": rng.integers(5, size=4000)})
    frame["y"] = rng.poisson(mean * np.exp(frame.x) * rng.gamma(theta, 1 / theta, 4000))
    fit = hd.fenegbin("y ~ x | g", frame)
    assert abs(fit.stats.theta - theta) < 3 * fit.stats.theta_se
    means = fit.predict()
    beside = [
        stats.nbinom.logpmf(frame.y, own, own / (own + means)).sum()
        for own in fit.stats.theta * np.array([0.99, 1, 1.01])
    ]
    assert max(beside) == beside[1] == pytest.approx(fit.stats.loglik)


def test_without_overdispersion_it_points_to_fepois():
    rng = np.random.default_rng(3)
    frame = located().assign(even=lambda own: rng.binomial(8, 0.5, len(own)), negative=lambda own: own["count"] - 2)
    with pytest.raises(hd.DataError, match=r"no overdispersion.*Use fepois"):
        hd.fenegbin("even ~ x1 | firm", frame)
    slight = frame.assign(y=np.resize(stats.nbinom.ppf(np.arange(0.5, 100) / 100, 30, 30 / 33), len(frame)))
    assert "no significant overdispersion, so fepois" in hd.fenegbin("y ~ x1", slight).notes[-1]
    assert "theta is biased upward" in hd.fenegbin("count ~ x1 | worker", frame).notes[-1]
    with pytest.raises(hd.DataError, match="holds -1, but in this model it cannot be negative"):
        hd.fenegbin("negative ~ x1", frame)


@pytest.mark.parametrize("family", ["logit", "probit", "cloglog"])
def test_a_share_is_a_weighted_success_and_a_weighted_failure(family):
    frame = located().assign(share=lambda own: np.clip(0.5 + own.y / 12, 0, 1))
    frame.loc[frame.worker == frame.worker.min(), "share"] = 1.0
    both = pd.concat(
        [frame.assign(share=1, w=frame.w * frame.share), frame.assign(share=0, w=frame.w * (1 - frame.share))]
    )
    options = {"weights": "w", "ssc": hd.ssc(k_adj=False), "fixef_rm": "none"}
    with shard_rows(200):
        fit, wanted = (
            hd.feglm("share ~ x1 + kind | worker + year", own, family, {"CRV1": "firm"}, **options)
            for own in (frame, both)
        )
    np.testing.assert_allclose(fit.tidy(), wanted.tidy(), rtol=1e-6)
    np.testing.assert_allclose(fit.partial_effects().tidy(), wanted.partial_effects().tidy(), rtol=1e-6)
    assert [fit.stats.loglik, fit.stats.null_loglik] == pytest.approx([wanted.stats.loglik, wanted.stats.null_loglik])
    mean = fit.predict()
    deviance = 2 * frame.w * (special.rel_entr(frame.share, mean) + special.rel_entr(1 - frame.share, 1 - mean))
    assert fit.stats.deviance == pytest.approx(deviance.sum())
    assert fit.dropped.constant_outcome == (frame.worker == frame.worker.min()).sum()
    assert "quasi-likelihood" in " ".join(fit.notes)
    assert "quasi-likelihood" not in " ".join(wanted.notes)
    assert np.isnan(fit.stats.lr_pvalue) and "Likelihood-ratio" not in str(fit) and "Likelihood-ratio" in str(wanted)
    with pytest.raises(hd.FormulaError, match="For shares, use method='jackknife'"):
        fit.bias_corrected()


def test_choice_probabilities_add_up_within_old_and_new_groups(tmp_path):
    frame = located().assign(chosen=lambda own: 1 * (own.y == own.groupby("worker").y.transform("max")))
    fit = hd.clogit("chosen ~ x1 + kind | worker", frame, offset="z1")

    def softmax(rows, group):
        b = fit.coef()
        eta = b.x1 * rows.x1 + rows.kind.map({"a": 0, "b": b["kind[T.b]"], "c": b["kind[T.c]"]}) + rows.z1
        odds = np.exp(eta - eta.groupby(rows[group]).transform("max"))
        return odds / odds.groupby(rows[group]).transform("sum")

    found = fit.predict(type="choice")
    np.testing.assert_allclose(found, softmax(frame, "worker").where(fit.predict().notna()))
    assert np.log(found[frame.chosen == 1]).sum() == pytest.approx(fit.stats.loglik)
    new = frame[["x1", "kind", "z1"]].assign(worker=frame.firm.map("market {}".format).where(frame.firm > 0))
    new["x1"] = (new.x1 + 5000).where(frame.n > 1)
    np.testing.assert_allclose(fit.predict(new, "choice"), softmax(new, "worker"), rtol=1e-8)
    assert fit.predict(new[:0], "choice").empty
    with pytest.raises(hd.DataError, match="must be 0 or 1"):
        hd.clogit("I(w / 3) ~ x1 | worker", frame)
    with shard_rows(50):
        lazy = fit.predict(write_parts(new, tmp_path / "new", 3), "choice")
    np.testing.assert_allclose(lazy.compute(), softmax(new, "worker"), rtol=1e-8)


def test_heavy_tails_cost_few_steps():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"g": rng.integers(0, 130, 5000), "t": rng.integers(0, 9, 5000), "x": rng.normal(size=5000)})
    index = frame.x + 2 * rng.normal(size=130)[frame.g] + 0.4 * frame.t
    frame["count"] = rng.poisson(np.exp(index) * rng.gamma(0.15, 1 / 0.15, 5000))
    with mock.patch.object(plan, "FEW_LEVELS", 1000):
        fit = hd.fenegbin("count ~ x | g + t", frame)
    assert fit.run.passes < 60
    assert fit.stats["theta"] == pytest.approx(0.15, rel=0.15)
