"""The wild bootstrap against one fit for each replication, with the same draws."""

import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import hdfe_dask as hd
from hdfe_dask.backend import WILD_WEIGHTS
from hdfe_dask.cli import run
from hdfe_dask.cpu import CPU
from hdfe_dask.partitioning import plan
from hdfe_dask.reduce import keyed
from hdfe_dask.resampling import wild
from tests.support.data import instrumented, shard_rows, write_parts
from tests.support.likelihoods import design, outcomes, with_dummies


def drawn(labels, kind, seed, reps):
    hashes = CPU.tables.hash(pa.table({"k": np.asarray(labels, np.int64)})).view(np.int64)
    return CPU.draws.wild_weights(WILD_WEIGHTS.index(kind), seed, hashes, 0, reps).T


def two_stage(y, x, z):
    fitted = z @ np.linalg.lstsq(z, x)[0]
    lever = np.linalg.pinv(fitted)
    return lever @ y, lever


def refitted(frame, effects, cluster, endogenous, param, null, impose, weights):
    """t and each t*, without the small-sample factor, by the restricted efficient bootstrap on dummies."""
    root, instruments = np.sqrt(frame.w.to_numpy()), ["z1", "z2", "z3"][: 2 * len(endogenous)]
    table = design(frame, [*endogenous, "x1", "x2"], effects)
    at, x, y = list(table).index(param), table.to_numpy() * root[:, None], frame.y.to_numpy() * root
    z = design(frame, [*instruments, "x1", "x2"], effects).to_numpy() * root[:, None]

    def statistic(y, x, centre):
        beta, lever = two_stage(y, x, z)
        return (beta[at] - centre) / np.linalg.norm(
            pd.Series(lever[at] * (y - x @ beta)).groupby(frame[cluster].to_numpy()).sum()
        )

    centre = null if impose else two_stage(y, x, z)[0][at]
    beta = np.insert(two_stage(y - centre * x[:, at], np.delete(x, at, 1), z)[0], at, centre)
    errors = y - x @ beta
    stage = z @ np.linalg.lstsq(np.c_[z, errors], x)[0][:-1]
    samples = ((stage + v[:, None] * (x - stage), v * errors) for v in weights)
    return statistic(y, x, null), np.array([statistic(own @ beta + noise, own, centre) for own, noise in samples])


SHAPES = [
    ([], "firm"),
    (["firm"], "firm"),
    (["worker", "year"], "worker"),
    (["firm", "year"], "region"),
    (["worker", "firm"], "firm"),
    (["worker", "firm", "year"], "year"),
]


@pytest.mark.parametrize(("effects", "cluster"), SHAPES)
@pytest.mark.parametrize(("endogenous", "param"), [([], "x1"), (["d1"], "d1"), (["d1", "d2"], "d2"), (["d1"], "x2")])
@pytest.mark.parametrize("variant", range(3))
def test_it_equals_refitting(effects, cluster, endogenous, param, variant, monkeypatch):
    monkeypatch.setattr(plan, "FEW_LEVELS", 512 * (variant == 0))
    monkeypatch.setattr(keyed, "_SMALL_BYTES", 0)
    if variant == 2:
        monkeypatch.setattr(wild, "_FEW_CLUSTERS", 0)
        monkeypatch.setattr(wild, "_MOST_LEVELS_AS_REGRESSORS", 0)
    frame, kind, impose = instrumented(variant, rows=300, workers=25), WILD_WEIGHTS[variant], variant != 1
    stages = f" | {' + '.join(endogenous)} ~ {' + '.join(['z1', 'z2', 'z3'][: 2 * len(endogenous)])}" * bool(endogenous)
    with shard_rows(110):
        fit = hd.feols(f"y ~ x1 + x2 | {' + '.join(effects) or 0}{stages}", frame, {"CRV1": cluster}, weights="w")
        found = fit.wildboottest(param, 15, null=0.3, weights_type=kind, impose_null=impose, seed=7)
    observed, wanted = refitted(
        frame, effects, cluster, endogenous, param, 0.3, impose, drawn(frame[cluster], kind, 7, 15)
    )
    assert found.tstat == pytest.approx((fit.coef()[param] - 0.3) / fit.se()[param], rel=1e-7)
    np.testing.assert_allclose(found.draws / found.tstat, wanted / observed, rtol=1e-5, atol=1e-7)
    assert found.pvalue == (abs(wanted) > abs(observed) * (1 + 1e-7)).mean()


def test_the_intercept_slopes_and_the_interval():
    frame = instrumented().assign(x1=lambda f: f.x1 + 50)
    fit = hd.feols("y ~ x1 + x2", frame, {"CRV1": "firm"}, weights="w")
    found = fit.wildboottest("Intercept", 300, null=-60, seed=1)
    observed, wanted = refitted(frame, [], "firm", [], "Intercept", -60, True, drawn(frame.firm, "rademacher", 1, 300))
    np.testing.assert_allclose(found.draws / found.tstat, wanted / observed, rtol=1e-6)
    sloped, dummies = (hd.feols(f, frame, {"CRV1": "firm"}) for f in ("y ~ x2 | cohort[t]", "y ~ x2 + C(cohort) * t"))
    found, other = (each.wildboottest("x2", seed=3, alpha=0.1) for each in (sloped, dummies))
    np.testing.assert_allclose(found.confint, other.confint(), rtol=1e-6)
    for end, outward in zip(found.confint, (-1e-5, 1e-5), strict=True):
        inside, outside = (sloped.wildboottest("x2", null=end + step, seed=3).pvalue for step in (-outward, outward))
        assert outside <= 0.1 < inside
    assert found.plot().axes


@pytest.mark.parametrize("family", ["logit", "poisson"])
@pytest.mark.parametrize("effects", [[], ["worker", "year"]])
def test_the_score_bootstrap(family, effects):
    frame = outcomes(family).assign(known=lambda f: 0.2 * f.x1)
    fit = hd.feglm(f"y ~ x1 + x2 | {' + '.join(effects) or 0}", frame, family, {"CRV1": "firm"}, weights="w")
    found, held = (
        fit.wildboottest("x1", 200, null=0.2, weights_type="webb", seed=2),
        with_dummies(frame, family, ["x2"], effects, "w", "known"),
    )
    root = np.sqrt(frame.w * held.family.variance(held.mu)).to_numpy()
    lever = frame.x1 - held.model.exog @ np.linalg.lstsq(held.model.exog * root[:, None], frame.x1 * root)[0]
    scores = (frame.w * lever * (frame.y - held.mu)).groupby(frame.firm).sum()
    weighted = drawn(scores.index, "webb", 2, 200) * scores.to_numpy()
    assert found.tstat == pytest.approx(scores.sum() / np.linalg.norm(scores), rel=1e-6)
    np.testing.assert_allclose(
        found.draws, weighted.sum(axis=1) / np.linalg.norm(weighted, axis=1), rtol=1e-5, atol=1e-7
    )
    assert fit.wildboottest("x1", 200, null=found.confint.high, weights_type="webb", seed=2).pvalue == pytest.approx(
        0.05, abs=0.006
    )
    assert fit.wildboottest("x1", impose_null=False).tstat == pytest.approx(fit.tstat().x1, rel=1e-6)


def test_philox_gives_the_published_values_and_the_weights_their_moments():
    # Random123's known answers for counters and keys of all zeros and of all ones.
    assert int(CPU.draws.uniform(0, np.zeros(1, np.int64), 0, 0)[0] * 2**53) == 0x6627E8D5E169C58D >> 11
    assert int(CPU.draws.uniform(-1, np.full(1, -1), 2**32 - 1, 2**32 - 1)[0] * 2**53) == 0x408F276D41C83B0E >> 11
    for kind, third, fourth in (("rademacher", 0, 1), ("webb", 0, 7 / 6), ("mammen", 1, 2)):
        weights = drawn(range(1000), kind, 5, 1000)
        np.testing.assert_allclose(
            [(weights**power).mean() for power in (1, 2, 3, 4)], [0, 1, third, fourth], atol=0.01
        )


def test_a_seed_gives_the_same_draws_anywhere(cluster, tmp_path, capsys, monkeypatch):
    frame, formula = instrumented(rows=4000, workers=900), "y ~ x1 | worker + year"
    found = hd.feols(formula, frame, {"CRV1": "worker"}).wildboottest("x1", 200, null=1)
    folder = write_parts(frame.sample(frac=1, random_state=0), tmp_path, 3)
    monkeypatch.setattr(keyed, "_SMALL_BYTES", 0)
    with shard_rows(1000):
        other = hd.feols(formula, folder, {"CRV1": "worker"}, client=cluster).wildboottest(
            "x1", 200, null=1, seed=found.seed
        )
    np.testing.assert_allclose(other.draws, found.draws, rtol=1e-7, atol=1e-9)
    assert (
        run(
            [
                "fit",
                formula,
                folder,
                *f"--cluster worker --bootstrap x1 --reps 200 --null 1 --seed {found.seed} --json".split(),
            ]
        )
        == 0
    )
    assert json.loads(capsys.readouterr().out)["bootstrap"]["confint"] == pytest.approx(found.confint)


def test_on_a_dataset_the_bootstrap_reads_nothing_but_notices_a_change(tmp_path):
    folder, events = write_parts(instrumented(), tmp_path, 2), []
    fit = hd.feols("y ~ x1 | firm", hd.dataset(folder), {"CRV1": "region"}, progress=events.append)
    events.clear()
    assert (fit.wildboottest("x1").reps, fit.wildboottest("x1").enumerated) == (16, True)
    assert not {event.stage for event in events} & {"read", "shuffle"}
    write_parts(instrumented(1), tmp_path, 2)
    with pytest.raises(hd.DataError, match="changed"):
        fit.wildboottest("x1")


@pytest.mark.parametrize(
    ("vcov", "options", "words"),
    [
        ("hetero", {}, "needs CRV1"),
        ({"CRV1": "firm + year"}, {}, "one dimension"),
        ({"CRV1": "firm"}, {"param": "X1"}, "mean 'x1'"),
        ({"CRV1": "one"}, {}, "only one cluster"),
        ({"CRV1": "firm"}, {"reps": 0}, "reps"),
        ({"CRV1": "firm"}, {"seed": -1}, "seed"),
    ],
)
def test_bad_input(vcov, options, words):
    with pytest.raises(hd.HdfeError, match=words):
        hd.feols("y ~ x1", instrumented().assign(one=1), vcov).wildboottest(**{"param": "x1"} | options)


@pytest.mark.parametrize(
    ("formula", "param", "moved"),
    [
        ("y ~ x1 * x2 | cohort", "x1:x2", lambda f: {"x2": f.x2 + 1e9}),
        ("y ~ x1 * x2 | cohort | d1 ~ z1 + z2", "x1:x2", lambda f: {"x2": f.x2 + 1e8}),
        ("y ~ x1 | cohort | I(x1 * x2) ~ z1", "I(x1 * x2)", lambda f: {"x2": f.x2 + 1e8}),
        ("y ~ z2 + x1 * x2", "z2", lambda f: {"x2": f.x2 + 3e7}),
        ("y ~ x1 + x2 | cohort", "x2", lambda f: {"y": f.y + 1e7 * f.x1}),
    ],
)
def test_large_means_and_signals_change_no_draw_and_break_no_tie(formula, param, moved):
    frame = instrumented().assign(state=lambda f: f.index % 7)
    frame = frame.assign(z1=frame.z1 + frame.x1 * frame.x2)
    plain, large = (
        hd.feols(formula, own, {"CRV1": "state"}).wildboottest(param) for own in (frame, frame.assign(**moved(frame)))
    )
    assert large.pvalue == plain.pvalue
    np.testing.assert_allclose(large.draws, plain.draws, rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(large.confint, plain.confint, rtol=1e-4)


@pytest.mark.parametrize("family", [None, "logit"])
def test_clusters_that_were_edited_in_place_are_noticed(family):
    frame, call = outcomes("logit"), ("y ~ x1 | year",)
    fit = (hd.feglm if family else hd.feols)(*call, frame, *[family] * bool(family), {"CRV1": "firm"})
    frame["firm"] = frame.firm.to_numpy()[::-1]
    for method in [lambda: fit.wildboottest("x1")] + ([fit.partial_effects] if family else []):
        with pytest.raises(hd.DataError, match="changed"):
            method()


def test_an_error_that_is_only_rounding_is_named_and_not_bootstrapped(tmp_path):
    frame = instrumented().assign(state=lambda f: f.index % 2, post=lambda f: f.index // 2 % 2)
    fit = hd.feols("y ~ I(state * post) | state + post", frame, {"CRV1": "state"})
    fit.save(tmp_path / "fit.json")
    assert "zero but for rounding" in fit.notes[-1] == hd.load(tmp_path / "fit.json").notes[-1]
    assert not fit.with_vcov("iid").notes
    with pytest.raises(hd.DataError, match="no clustered standard error"):
        fit.wildboottest("I(state * post)")
    rates = hd.monte_carlo(hd.ClusterDesign(2, 20, treated=1), reps=50, bootstrap_reps=9, seed=1)
    assert list(rates.rejection.dropna().index) == ["iid", "hetero"]
    assert "each cluster's mean" in " ".join(str(rates).split())
