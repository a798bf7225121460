import dataclasses
import json

import pytest

import hdfe_dask as hd


@pytest.fixture
def fit(frame):
    frame.loc[:2, "x1"] = None
    return hd.feols("y ~ x1 + region | worker + firm", frame, {"CRV1": "firm"}, weights="w")


def test_tidy(fit):
    assert list(fit.tidy().columns) == ["Estimate", "Std. Error", "t value", "Pr(>|t|)", "2.5%", "97.5%"]
    interval = fit.confint(0.1)
    assert list(interval.columns) == ["5%", "95%"]
    assert (interval["95%"] - fit.coef())["x1"] == pytest.approx(1.770933396 * fit.se()["x1"])  # t on 13


def test_summary_prints_once_and_notes_what_was_dropped(fit, capsys):
    text = fit.summary()
    assert capsys.readouterr().out == f"{text}\n"
    assert repr(text) == ""
    for words in (
        "clustered by firm (14)",
        "w (analytic)",
        "3 rows with a missing",
        "absorb them: region",
        "Within R²",
    ):
        assert words in text


def test_a_fit_cannot_be_changed(fit):
    before = fit.to_dict()
    coefficients, covariance = fit.coef(), fit.covariance()
    coefficients.iloc[0] = covariance.iloc[0, 0] = 0
    fit.collinear.clear()
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.nobs = 1
    with pytest.raises(TypeError):
        fit.stats["r2"] = 1
    assert fit.to_dict() == before


def test_to_dict_is_strict_json(frame):
    content = json.loads(json.dumps(hd.feols("y ~ x1", frame).to_dict(), allow_nan=False))
    assert (content["format_version"], content["nobs"], content["stats"]["within_r2"]) == (1, 600, None)
    assert list(content["coefficients"][1]) == [
        "name",
        "estimate",
        "std_error",
        "statistic",
        "p_value",
        "conf_low",
        "conf_high",
    ]


def test_names_stay_text(frame):
    frame = frame.rename(columns={"x1": "<script>"}).replace({"kind": {"c": "z\x1b[2J"}})
    fit = hd.feols("y ~ `<script>` + kind", frame)
    assert "<script>" not in fit._repr_html_()
    assert "&lt;script&gt;" in fit._repr_html_()
    assert "\x1b" not in str(fit)
