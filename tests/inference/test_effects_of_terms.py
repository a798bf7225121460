"""Partial effects of steps and of differences of timestamps, against fits on columns that pandas computed."""

import numpy as np
import pandas as pd
import pytest

import hdfe_dask as hd


@pytest.fixture(scope="module")
def frame():
    rng, size = np.random.default_rng(0), 500
    found = pd.DataFrame({"x": rng.normal(size=size), "z": 3 * rng.normal(size=size), "g": rng.integers(0, 9, size)})
    found["days"] = rng.integers(0, 60, size)
    found["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 700, size), "D")
    found["end"] = found.day + pd.to_timedelta(found.days, "D")
    return found.assign(y=1 * (found.x + 0.04 * (found.days - 30) + rng.logistic(size=size) > 0))


TERMS = {
    "I(end - day)": lambda f: (f.end - f.day).dt.total_seconds(),
    "I((end - day) / pd.Timedelta('1D'))": lambda f: f.days,
    "I((end - day).dt.days)": lambda f: f.days,
    "day.dt.month": lambda f: f.day.dt.month,
    "I(days // 7)": lambda f: f.days // 7,
    "np.floor(z)": lambda f: np.floor(f.z),
    "np.where(z > 0, 2, 5)": lambda f: np.where(f.z > 0, 2, 5),
}


@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize("shape", ["x + {0}", "x * {0} + I({0} ** 2) | g", "x + poly({0}, 1) | g"])
def test_an_effect_is_per_unit_of_the_term(frame, term, shape):
    found = hd.feglm(f"y ~ {shape.format(term)}", frame, "logit").partial_effects()
    wanted = hd.feglm(f"y ~ {shape.format('own')}", frame.assign(own=TERMS[term]), "logit")
    if "where" in term and "**" in shape:  # the square of two values is collinear
        assert list(found.coef().index) == ["x"]
        assert "dropped" in found.notes[0]
        return
    assert list(found.coef().index) == ["x", f"poly({term}, 1)" if "poly" in shape else term]
    np.testing.assert_allclose(found.tidy(), wanted.partial_effects().tidy(), rtol=1e-6)


@pytest.mark.parametrize("at", ["average", "mean"])
def test_linear_effects_are_the_coefficients(frame, at):
    fit = hd.feglm("x ~ I(end - day) + day.dt.month + day.dt.year + np.floor(z)", frame, "gaussian")
    pd.testing.assert_series_equal(fit.partial_effects(at).coef(), fit.coef().iloc[1:], rtol=1e-8, atol=0)


def test_a_column_that_also_enters_smoothly_keeps_its_derivative(frame):
    fit = hd.feglm("x ~ np.floor(z) + z + I((end - day).dt.days // 7) + I(end - day)", frame, "gaussian")
    pd.testing.assert_series_equal(fit.partial_effects().coef(), fit.coef()[["z", "I(end - day)"]], rtol=1e-8, atol=0)


@pytest.mark.parametrize(
    ("terms", "name"),
    [
        ("I(x * (z > 0))", "z"),
        ("I(x * (days // 7))", "days"),
        ("I(x * (end - day))", "I(x * (end - day))"),
        ("np.log1p(end - day) + I(x * (end - day))", "np.log1p(end - day)"),
    ],
)
def test_what_has_no_unit_is_left_out_with_a_note(frame, terms, name):
    found = hd.feglm(f"y ~ x + {terms}", frame, "logit").partial_effects()
    assert list(found.coef().index) == ["x"]
    assert found.notes[0].endswith(f": {name}.")
