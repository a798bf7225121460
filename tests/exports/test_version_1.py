"""Fits that were pickled or saved in format version 1, from the table that `stored` makes."""

import json
import os
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hdfe_dask as hd
from hdfe_dask.sources import open_source
from tests.support.data import panel
from tests.support.oracle import assert_same

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def stored(tmp_path):
    frame = panel(rows=200, workers=20)
    frame = frame.assign(when=pd.to_datetime(frame.year.astype(str)), b=1 * (frame.y > 0))
    frame.to_parquet(tmp_path / "panel.parquet")
    return tmp_path / "panel.parquet"


@pytest.mark.parametrize("name", ["csv", "parquet", "dta"])
def test_a_pickle_opens_and_its_terms_still_work(stored, name):
    fit = pickle.loads((DATA / "fits-v1.pickle").read_bytes())[name]
    now = hd.feols(fit.formula, stored, "hetero")
    assert_same(fit, now)
    assert fit.wald_test().statistic == pytest.approx(now.wald_test().statistic)
    assert fit.to_dict()["state"]["source"]["paths"] == [f"memory://v1/panel.{name}"]
    moved = replace(fit, _recipe=replace(fit._recipe, source=open_source(stored)))
    np.testing.assert_allclose(moved.predict().compute(), now.predict().compute())


def test_saved_fits_find_their_rows_though_levels_are_now_spelt_otherwise(stored, tmp_path):
    content = json.loads((DATA / "glms-v1.json").read_text())
    for entry in content["models"].values():
        entry["state"]["source"] |= {"paths": [str(stored)], "sizes": [os.path.getsize(stored)]}  # noqa: PTH202
    (tmp_path / "fits.json").write_text(json.dumps(content))
    dated, jackknife = hd.load(tmp_path / "fits.json").values()
    now = hd.feglm(dated.formula, stored, "logit")
    assert (dated.coef().index[1], now.coef().index[1]) == ("C(when)[T.2001-01-01 00:00:00]", "C(when)[T.2001-01-01]")
    np.testing.assert_allclose(dated.predict().compute(), now.predict().compute(), rtol=1e-7)
    assert "their own analytical correction" in jackknife.partial_effects().notes[0]


def test_a_pickle_of_records_opens_and_takes_its_rows_back(stored):
    fits = pickle.loads((DATA / "records-v1.pickle").read_bytes())
    now = {
        "linear": hd.feols(
            "y ~ I(x1 * k) | firm", stored, {"CRV1": "I(worker // 2)"}, subset="year > 2000", context={"k": 2}
        ),
        "logit": hd.feglm("b ~ x1 | year", stored, "logit"),
    }
    for name, fit in now.items():
        pd.testing.assert_frame_equal(fits[name].tidy(), fit.tidy())
        np.testing.assert_allclose(fits[name].with_data(stored).resid().compute(), fit.resid().compute(), atol=1e-7)
    assert list(fits["several"]) == ["y ~ x1", "y ~ x2"]


def test_saved_fits_with_further_variances_open_and_take_their_rows_back():
    frame = pd.read_parquet(DATA / "variances-v1.parquet")
    for record in json.loads((DATA / "variances-v1.json").read_text())["models"].values():
        fit, state = hd.load(record).with_data(frame), record["state"]
        now = getattr(hd, fit.estimator)(fit.formula, frame, state["vcov"], vcov_kwargs=state.get("vcov_kwargs"))
        assert str(fit) == str(now)
        np.testing.assert_allclose(fit.with_vcov("hetero").se(), now.with_vcov("hetero").se(), rtol=1e-6)


def test_saved_event_studies_open_and_a_saved_fit_predicts_by_itself():
    frame = pd.read_parquet(DATA / "designs-v1.parquet")
    sunab, did2s, coded = map(hd.load, json.loads((DATA / "designs-v1.json").read_text()).values())
    now = hd.feols(sunab.formula, frame, {"CRV1": "worker"})
    assert str(sunab) == str(now) == str(sunab.with_data(frame))
    np.testing.assert_allclose(sunab.aggregate("att").tidy(), now.aggregate("att").tidy(), rtol=1e-6)
    assert str(did2s) == str(hd.did2s(frame, "wage", "~ 0 | worker + year", "~ treated", "treated", "worker"))
    np.testing.assert_allclose(coded.predict(frame[:9]), hd.feols(coded.formula, frame).predict()[:9])


def test_saved_fits_keep_their_references():
    assert hd.etable(hd.load(DATA / "references-v1.json"), "df").loc["Reference for kind"].tolist() == ["a", "a, c"]
