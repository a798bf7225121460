"""The tests of an instrumental-variables fit."""

import re

import numpy as np
import pytest

import hdfe_dask as hd
from tests.inference.test_kernel_errors import KINDS
from tests.support import dense
from tests.support.data import located, shard_rows

VARIANCES = [
    ("hetero", {}),
    ({"CRV1": "worker"}, {}),
    KINDS["NW"],
    KINDS["DK"],
    ("conley", KINDS["triangular"][1] | {"cutoff": 25}),
]


@pytest.mark.parametrize(
    ("endogenous", "instruments", "effects"),
    [
        (["d1"], ["z1"], []),
        (["d1"], ["z1", "z2", "z3"], ["worker", "firm"]),
        (["d1", "d2"], ["z1", "z2", "z3", "t"], ["firm"]),
    ],
)
def test_diagnostics_equal_the_formulas_of_ivreg2(endogenous, instruments, effects):
    frame, parts = (
        located(len(instruments)),
        ["y ~ x1", " + ".join(effects), f"{' + '.join(endogenous)} ~ {' + '.join(instruments)}"],
    )
    with shard_rows(150), hd.dataset(frame) as held:
        fit = hd.feols(" | ".join(filter(None, parts)), held, weights="w")
        for vcov, options in VARIANCES:
            robust = fit.with_vcov(vcov, options)
            wanted = dense.iv_tests(frame, "y", ["x1"], endogenous, instruments, effects, "w", vcov, **options)
            assert dict(robust.iv_diagnostics().statistic) == pytest.approx(wanted, rel=1e-6)
            assert robust.stats.anderson_rubin == pytest.approx(wanted["anderson_rubin"], rel=1e-6)
    plain = hd.load(robust.to_dict()).with_vcov("iid").iv_diagnostics()
    np.testing.assert_allclose(plain, fit.iv_diagnostics())
    assert plain.statistic.kleibergen_paap == pytest.approx(plain.statistic.cragg_donald)
    assert plain.statistic.get("hansen_j", np.nan) == pytest.approx(fit.stats.sargan, nan_ok=True)
    assert list(plain.df) == [*[len(instruments) - len(endogenous) + 1] * 2, len(instruments), 2][: len(plain)]


@pytest.mark.parametrize("vcov", ["iid", "HC3", {"CRV1": "firm + year"}])
def test_they_are_the_tests_of_the_first_stage_and_the_reduced_form(vcov):
    frame = located().assign(y=lambda own: own.y + own.d2)
    fit = hd.feols("y ~ x1 | worker | d1 ~ z1 + z2", frame, vcov)
    found, stage = fit.iv_diagnostics(), fit.first_stage["d1"].stats
    reduced = hd.feols("y ~ x1 + z1 + z2 | worker", frame, vcov).wald_test("z1, z2")
    np.testing.assert_allclose(found.loc["kleibergen_paap"], [stage.f, 2, stage.f_pvalue], rtol=1e-7)
    np.testing.assert_allclose(found.loc["anderson_rubin"], [reduced.statistic, 2, reduced.pvalue], rtol=1e-7)
    assert all(line in str(fit) for line in ("Cragg-Donald F", "Anderson-Rubin F", "Anderson-Rubin 95% set for d1: ["))
    assert ("Kleibergen-Paap F" in str(fit)) == ("Hansen J" in str(fit)) == (vcov != "iid")


@pytest.mark.parametrize(
    ("formula", "shape"),
    [
        ("I(y + d2) ~ x1 | firm | d1 ~ z1 + z2", "bounded"),
        ("I(1e9 * y) ~ x1 | firm | I(d1 / 1e6) ~ z1", "bounded"),
        ("y ~ x1 | firm | d1 ~ t", "line"),
        ("I(y + z3) ~ x1 | firm | d1 ~ z3 + t", "rays"),
        ("I(y + 5 * z3) ~ x1 | firm | d1 ~ z1 + z3", "empty"),
    ],
)
def test_the_anderson_rubin_set_ends_where_the_test_rejects(formula, shape):
    frame = located(1)
    fit = hd.feols(formula, frame, {"CRV1": "worker"})
    found = fit.anderson_rubin(0.1).to_numpy()
    pattern = {"bounded": [[1, 1]], "line": [[0, 0]], "rays": [[0, 1], [1, 0]], "empty": []}[shape]
    assert np.isfinite(found).astype(int).tolist() == pattern
    (endogenous,), instruments = fit.first_stage, formula.rpartition("~")[2]
    for end in found[np.isfinite(found)].tolist():
        moved = hd.feols(
            f"I({fit.outcome} - {end!r} * {endogenous}) ~ x1 + {instruments} | firm", frame, {"CRV1": "worker"}
        )
        assert moved.wald_test(instruments.replace("+", ",")).pvalue == pytest.approx(0.1, rel=1e-6)
    assert hd.load(fit.to_dict()).anderson_rubin(0.1).to_numpy().tolist() == found.tolist()


def test_what_cannot_be_tested_is_said():
    frame = located()
    with pytest.raises(hd.FormulaError, match="no instruments"):
        hd.feols("y ~ x1", frame).iv_diagnostics()
    with pytest.raises(hd.FormulaError, match="one endogenous regressor, and this fit has 2"):
        hd.feols("y ~ x1 | d1 + d2 ~ z1 + z2 + z3", frame).anderson_rubin()
    few = hd.feols("y ~ x1 | d1 ~ z1 + z2 + z3", frame, {"CRV1": "kind"})
    assert np.isnan(few.iv_diagnostics().statistic[["kleibergen_paap", "anderson_rubin"]]).all()
    with pytest.raises(hd.DataError, match="too few clusters"):
        few.anderson_rubin()
    assert np.isnan(few.with_vcov({"CRV1": "I(firm > 6)"}).stats.hansen_j)
    assert re.search(r"First-stage F for d1: [\d.]+\n", str(few.with_vcov({"CR2": "firm"})))
    assert "Hansen J, for CRV1 errors" in str(few.with_vcov({"CRV3": "firm"}))


def test_a_fit_that_was_saved_without_them_reads_its_rows():
    frame = located()
    fit = hd.feols("y ~ x1 | firm | d1 ~ z1 + z2", frame, "hetero")
    record = fit.to_dict()
    del record["state"]["reduced_form"]
    np.testing.assert_allclose(hd.load(record).with_data(frame).iv_diagnostics(), fit.iv_diagnostics())
