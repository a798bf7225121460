"""Likelihood fits through the GPU back end."""

import numpy as np
import pytest

import hdfe_dask as hd
from hdfe_dask.gpu import CUDA
from hdfe_dask.partitioning import components, plan
from tests.estimators.test_clogit import kernel
from tests.likelihood.test_custom import WRITTEN
from tests.support.data import located, shard_rows
from tests.support.likelihoods import FAMILIES, outcomes


@pytest.fixture(autouse=True)
def local_effect(monkeypatch):
    monkeypatch.setattr(plan, "FEW_LEVELS", 0)


def on_both(results):
    with shard_rows(250):
        for ours, theirs in zip(results(device="cuda"), results(device="cpu"), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-6)


@pytest.mark.parametrize("family", [*FAMILIES, *(f"written {name}" for name in WRITTEN)])
def test_every_family(gpu, family):
    name = family.split()[-1]
    frame, chosen = outcomes(name, rows=400, workers=30), name if name == family else WRITTEN[name]
    options = {"vcov": {"CRV1": "firm"}, "weights": "w", "offset": "off"}
    on_both(lambda **where: [hd.feglm("y ~ x1 + kind | worker + year", frame, chosen, **options, **where).tidy()])


def test_what_follows_a_fit(gpu):
    def results(**where):
        fit = hd.feglm(
            "y ~ x1 * d + log(w) + kind | worker + year", outcomes("logit", rows=400, workers=12), "logit", **where
        )
        tables = [
            fit.partial_effects(),
            fit.partial_effects("mean"),
            fit.bias_corrected(),
            fit.bias_corrected("crossover"),
        ]
        return [fit.predict(), *(table.tidy() for table in tables)]

    on_both(results)


def test_separation_and_slopes(gpu, monkeypatch):
    monkeypatch.setattr(components, "_MANY_LEVELS", 0)
    frame = outcomes("poisson", rows=200, workers=30, firms=40).assign(rare=lambda f: (f.y == 0) * (f.x2 > 1))
    on_both(
        lambda **where: [
            hd.fepois(f"y ~ x1 + rare | {effects}", frame, **where).predict()
            for effects in ("worker + firm", "cohort[w]")
        ]
    )


@pytest.mark.parametrize("method", ["exact", "efron"])
def test_the_conditional_logit(gpu, method):
    frame = outcomes("logit", rows=500, workers=90)
    frame.loc[:80, "worker"] = 0
    frame["cohort"] = frame.worker % 3 + 1
    on_both(
        lambda **where: [
            hd.clogit("y ~ x1 + kind | worker", frame, "hetero", method=method, weights="cohort", **where).tidy()
        ]
    )


@pytest.mark.parametrize("scale", [1, 700])
def test_a_large_conditional_group(gpu, scale):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(900, 2)), rng.permutation(900) < 500
    index = scale * np.sign(x[:, 0]) + x[:, 1]
    for ours, theirs in zip(kernel(x, y, index, CUDA), kernel(x, y, index), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def test_a_group_effect_far_from_its_start(gpu):
    frame = outcomes("cloglog", rows=200, workers=20)
    frame.loc[frame.index[frame.y == 0][0], "x1"] = -9999 * np.sign(
        hd.feglm("y ~ x1 | worker", frame, "cloglog").coef().x1
    )
    found, wanted = (hd.feglm("y ~ x1 | worker", frame, "cloglog", device=device) for device in ("cuda", "cpu"))
    assert found.coef().x1 == pytest.approx(wanted.coef().x1, rel=1e-7)


@pytest.mark.parametrize(("effects", "vcov"), [("", "hetero"), (" | worker + year", {"CRV1": "cohort"})])
def test_factors_that_stay_codes(gpu, effects, vcov):
    frame = outcomes("logit", rows=700, workers=12).sort_values("worker")
    formula = f"y ~ x1 + C(firm) + kind + C(n){effects}"
    on_both(
        lambda **where: [
            hd.feglm(formula, frame, "logit", vcov, **where).tidy(),
            hd.feols(formula, frame, vcov, **where).tidy(),
        ]
    )


def test_counts_and_shares(gpu):
    frame = located(rows=200, workers=20).assign(share=lambda own: np.clip(0.5 + own.y / 12, 0, 1))

    def results(**where):
        counts = hd.fenegbin("count ~ x1 | firm + kind", frame, "HC2", weights="w", **where)
        return [counts.tidy(), counts.stats.theta, hd.feglm("share ~ x1 | worker", frame, "probit", **where).tidy()]

    on_both(results)
