"""HC2, HC3 and CR2."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hdfe_dask as hd
from hdfe_dask.absorb import leverage
from hdfe_dask.inference import satterthwaite
from hdfe_dask.partitioning import plan
from tests.support import dense
from tests.support.data import in_pieces, located, shard_rows

EFFECTS = [[], ["worker"], ["worker", "firm", "year"], ["worker", "firm[t]"], ["firm[t]", "year"]]


@pytest.fixture(autouse=True)
def local_effect(monkeypatch):
    monkeypatch.setattr(plan, "FEW_LEVELS", 0)


def bar(effects):
    return " | " + " + ".join(effects) if effects else ""


@pytest.mark.parametrize(("seed", "effects"), list(enumerate(EFFECTS)))
def test_hc2_and_hc3_equal_those_of_dummy_variables(seed, effects):
    frame = located(seed)
    model = dense.linear(frame, "y", ["x1", "x2"], effects, "w")
    with shard_rows(110), hd.dataset(frame.sort_values("worker") if seed % 2 else frame) as held:
        for vcov in ("HC2", "HC3"):
            fit = hd.feols(f"y ~ x1 + x2{bar(effects)}", held, vcov, weights="w")
            dense.assert_covariance(fit, model.covariance(vcov))
            assert (fit.variance.leverages, fit.variance.df) == ("exact", fit.nobs - model.parameters)


def test_instruments_and_likelihoods_on_a_cluster_and_in_pieces(cluster):
    frame, effects = located(3), ["worker", "firm"]
    with shard_rows(150), in_pieces(8):
        fit = hd.feols("y ~ x1 | worker + firm | d1 ~ z1 + z2", frame, "HC2", weights="w", client=cluster)
        counts = hd.fepois("count ~ x1 + x2 | worker + firm", frame, "HC3", weights="w")
        clustered = fit.with_vcov({"CR2": "region"})
    model = dense.linear(frame, "y", ["d1", "x1"], effects, "w", ["z1", "z2"])
    dense.assert_covariance(fit, model.covariance("HC2"))
    dense.assert_covariance(clustered, model.cr2("region")[0])
    dense.assert_covariance(counts, dense.poisson(frame, "count", ["x1", "x2"], effects, "w").covariance("HC3"))


def test_frequency_weights_equal_repeated_rows():
    frame = located()
    model = dense.linear(frame.loc[frame.index.repeat(frame.n)], "y", ["x1"], ["worker", "year"])
    fit = hd.feols("y ~ x1 | worker + year", frame, "HC3", weights="n", weights_type="fweights")
    dense.assert_covariance(fit, model.covariance("HC3"))
    clustered, (covariance, degrees) = fit.with_vcov({"CR2": "cohort"}), model.cr2("cohort")
    dense.assert_covariance(clustered, covariance)
    assert clustered.variance.df == pytest.approx(degrees[0])


def test_random_leverages_are_right_on_average_and_say_so(monkeypatch):
    frame = located(firms=40, rows=300)
    wanted = dense.linear(frame, "y", ["x1"], ["worker", "firm"], "w").covariance("HC3").item()
    with shard_rows(120), hd.dataset(frame) as held:
        fit = hd.feols("y ~ x1 | worker + firm", held, weights="w")
        drawn = [
            fit.with_vcov("HC3", {"draws": 24, "seed": seed}).covariance().iloc[0, 0] / wanted for seed in range(60)
        ]
        assert abs(np.mean(drawn) - 1) < 3 * stats.sem(drawn) < 0.015
        monkeypatch.setattr(leverage, "_MOST_LEVELS", 0)
        monkeypatch.setattr(leverage, "DRAWS", 30)
        assert "(HC2, leverages from 30 random draws)" in str(fit.with_vcov("HC2"))


@pytest.mark.parametrize("options", [{}, {"draws": 20}])
def test_a_leverage_of_one_is_refused(options):
    frame = located().reset_index(drop=True)
    apart = frame.assign(worker=frame.worker + 1, firm=frame.firm + 100)
    apart.loc[0, "firm"] = 0
    with pytest.raises(hd.DataError, match=r"fits 1 row exactly \(a leverage of one\).*links two parts.*vcov='hetero'"):
        hd.feols("y ~ x1 | worker + firm", pd.concat([frame, apart]), "HC3", vcov_kwargs=options)
    with pytest.raises(hd.DataError, match=r"HC2 is not defined.*a dummy that marks one row\. Drop"):
        hd.feols("y ~ x1 + first", frame.assign(first=frame.index == 0), "HC2", vcov_kwargs=options)


@pytest.mark.parametrize(
    ("effects", "cluster", "weights"),
    [
        ([], "firm", None),
        ([], "region", "w"),
        (["worker", "year"], "worker", None),
        (["worker", "year"], "worker", "w"),
        (["worker", "firm"], "cohort", None),
        (["worker", "firm"], "cohort", "w"),
        (["worker", "firm"], "region", None),
        (["worker", "firm"], "region", "w"),
        (["firm[t]", "year"], "region", None),
        (["kind"], "kind", "w"),
    ],
)
def test_cr2_and_its_degrees_of_freedom_equal_their_definitions(effects, cluster, weights):
    frame = located(len(cluster))
    with shard_rows(110 if effects != ["kind"] else 400):
        data = frame.sort_values("worker") if weights else frame
        fit = hd.feols(f"y ~ x1 + x2{bar(effects)}", data, {"CR2": cluster}, weights=weights)
    covariance, degrees = dense.linear(frame, "y", ["x1", "x2"], effects, weights).cr2(cluster)
    dense.assert_covariance(fit, covariance)
    np.testing.assert_allclose(list(fit.variance.df_each.values()), degrees, rtol=1e-6)
    np.testing.assert_allclose(fit.pvalue(), 2 * stats.t.sf(abs(fit.tstat()), degrees), rtol=1e-5)


def test_each_coefficient_keeps_its_own_degrees_of_freedom():
    fit = hd.feols("y ~ x1 + I(firm < 2)", located(), {"CR2": "firm"})
    each, treated = fit.variance.df_each, fit.coef().index[-1]
    assert each[treated] < 2 < 8 < each["x1"]
    assert f" {each['x1']:.1f} " in str(fit)
    assert hd.load(fit.to_dict()).tidy().equals(fit.tidy())
    assert fit.wald_test("x1 = 0").pvalue == pytest.approx(fit.pvalue()["x1"])
    assert fit.delta("2 * x1").pvalue().item() == pytest.approx(fit.pvalue()["x1"])


@pytest.mark.parametrize("weights", [None, "w"])
def test_a_contrast_and_a_joint_test_have_degrees_of_freedom_of_their_own(weights):
    frame, tests = located().assign(x2=lambda own: 30 * own.z1 * (own.cohort < 2) - own.x1), [[1, 1, 0], [0, 2, -1]]
    model = dense.linear(frame, "y", ["x1", "x2", "z2"], ["worker"], weights)
    with shard_rows(150):
        fit = hd.feols("y ~ x1 + x2 + z2 | worker", frame, {"CR2": "cohort"}, weights=weights)
        one, both, delta = fit.wald_test("x2 = x1"), fit.wald_test(tests), fit.delta("x2 - x1, x1")
    assert one.df2 == pytest.approx(model.cr2("cohort", [[-1, 1, 0]]))
    assert list(delta.pvalue()) == pytest.approx([one.pvalue, fit.pvalue().x1])
    eta, gap = model.cr2("cohort", tests), tests @ fit.coef().to_numpy()
    wald = gap @ np.linalg.solve(tests @ fit.covariance().to_numpy() @ np.transpose(tests), gap)
    assert [both.df2, both.statistic] == pytest.approx([eta - 1, wald / 2 * (eta - 1) / eta])
    with pytest.raises(hd.FormulaError, match="only the fit can find"):
        delta.wald_test()


def test_a_joint_test_of_cluster_means_is_hotellings():
    rows = np.random.default_rng(0).normal(0.4, size=(9, 3))
    frame = pd.DataFrame({"y": rows.ravel(), "g": np.arange(27) // 3, "kind": np.resize(["a", "b", "c"], 27)})
    found = hd.feols("y ~ 0 + kind", frame, {"CR2": "g"}).wald_test()
    square = 9 * rows.mean(axis=0) @ np.linalg.solve(np.cov(rows.T), rows.mean(axis=0))
    assert [found.statistic, found.df2] == pytest.approx([square * 6 / (3 * 8), 6])


def test_random_leverages_hold_for_a_row_that_a_regressor_nearly_fits():
    frame = located().reset_index(drop=True).assign(lone=lambda own: np.where(own.index == 0, 1, 0.004 * own.z3))
    wanted = dense.linear(frame, "y", ["lone"], ["worker", "firm"]).covariance("HC3").item() ** 0.5
    for seed in range(4):
        fit = hd.feols("y ~ lone | worker + firm", frame, "HC3", vcov_kwargs={"draws": 200, "seed": seed})
        assert abs(fit.se().lone / wanted - 1) < 2 * fit.variance.simulation_error
        assert fit.variance.simulation_error == pytest.approx((4 / 200) ** 0.5, rel=0.3)  # a ratio of two χ² on 200
        with pytest.raises(hd.DataError, match="leverage of one"):
            hd.feols("y ~ I(lone == 1) | worker + firm", frame, "HC3", vcov_kwargs={"draws": 20, "seed": seed})
    assert "Raise 'draws'" in fit.with_vcov("HC3", {"draws": 20}).notes[-1]


def test_what_cr2_cannot_do_names_another_variance(monkeypatch):
    frame = located()
    monkeypatch.setattr(satterthwaite, "MOST_CELLS", 5)
    with pytest.raises(hd.DataError, match=r"at most 5 levels of worker in one cluster.*CRV3"):
        hd.feols("y ~ x1 | worker", frame, {"CR2": "cohort"}, weights="w")
    with pytest.raises(hd.DataError, match=r"slopes of firm.*CRV3"):
        hd.feols("y ~ x1 | firm[t]", frame, {"CR2": "cohort"})
    with pytest.raises(hd.DataError, match=r"each of the 2,\d+ levels of worker.*CRV3"):
        hd.feols("y ~ x1 | worker", located(rows=12_000, workers=2400), {"CR2": "firm"})
    with pytest.raises(hd.DataError, match="only one cluster"):
        hd.feols("y ~ x1", frame.assign(one=1), {"CR2": "one"})
    with pytest.raises(hd.FormulaError, match="CR2 is for linear models"):
        hd.fepois("count ~ x1", frame, {"CR2": "firm"})
