"""fixef, predict, resid, demean, and saved fits."""

import json
import pickle
import shutil
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import hdfe_dask as hd
from hdfe_dask.partitioning import plan
from tests.support import oracle
from tests.support.data import instrumented, panel, shard_rows, write_parts

FORMULA = "y ~ x1 + kind | worker + firm"
DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(autouse=True)
def partition_small_panels(monkeypatch):
    monkeypatch.setattr(plan, "FEW_LEVELS", 25)


@pytest.mark.parametrize(
    "effects", [[], ["worker"], ["firm", "worker", "year^region"], ["worker[t, n]", "firm[t]"], ["year", "cohort[t]"]]
)
@pytest.mark.parametrize(("grouped", "precision"), [(False, "float64"), (True, "float64"), (False, "float32")])
def test_residuals_equal_those_of_dummy_variables(effects, grouped, precision):
    frame = instrumented(workers=150).assign(y=lambda f: f.y + 100)
    frame.loc[::31, "x1"], frame.loc[::43, "w"] = np.nan, 0
    frame["t"] = frame.t.mask((frame.firm < 4) | (frame.cohort < 2), 0.1)  # slopes that nothing identifies
    frame = frame.sort_values("worker") if grouped else frame
    with shard_rows(130):
        fit = hd.feols(
            "y ~ x1" + (" | " + " + ".join(effects)) * bool(effects), frame, weights="w", precision=precision
        )
        residuals, predictions = fit.resid(), fit.predict()
    used = oracle.sample(frame, ["y", "x1"], effects, weights="w")
    root = np.sqrt(used.w.to_numpy())
    expected = (
        oracle.partial_out(used[["y"]].to_numpy(), np.c_[used.x1, oracle.dummies(used, effects)], root)[:, 0] / root
    )
    pd.testing.assert_series_equal(
        residuals,
        pd.Series(expected, used.index, name="resid").reindex(frame.index),
        atol=1e-7 if precision == "float64" else 1e-4,
    )
    np.testing.assert_allclose(predictions, frame.y - residuals)


def test_fixef_is_normalised_within_each_component():
    islands = [panel(seed, rows=200, workers=30, firms=5) for seed in range(2)]
    frame = pd.concat(
        [part.assign(worker=part.worker + at, firm=part.firm + 10 * at) for at, part in enumerate(islands)],
        ignore_index=True,
    )
    with shard_rows(90):
        fit = hd.feols("y ~ x1 | worker + firm", frame)
        effects = fit.fixef()
    assert effects["firm"][[0, 10]].tolist() == [0, 0]
    assert effects.components["firm"].tolist() == [0] * 5 + [1] * 5
    assert "2 connected components" in effects.normalisation
    fitted = frame.x1 * fit.coef()["x1"] + frame.worker.map(effects["worker"]) + frame.firm.map(effects["firm"])
    np.testing.assert_allclose(fitted, fit.predict(), atol=1e-10)
    assert fit.predict(frame.head(2).assign(firm=[0, 10])).isna().tolist() == [False, True]
    three = hd.feols("y ~ x1 | year + worker + firm", frame)
    assert three.predict(frame.head(2).assign(firm=[0, 10])).isna().tolist() == [False, True]


def test_slopes_in_fixef():
    frame = instrumented()
    effects = hd.feols("y ~ 1 | worker[t]", frame).fixef()
    worker = frame.worker.mode()[0]
    expected = np.polyfit(*frame.loc[frame.worker == worker, ["t", "y"]].to_numpy().T, 1)
    assert [effects["worker[t]"][worker], effects["worker"][worker]] == pytest.approx(expected)


def test_new_rows_need_no_outcome_and_unseen_levels_give_nan(frame):
    fit = hd.feols("y ~ scale(x1) + kind | worker + firm", frame, {"CRV1": "cohort"}, weights="w")
    new = frame.loc[:5, ["x1", "kind", "worker", "firm"]].astype({"firm": float})
    new.loc[0, "worker"], new.loc[1, "kind"], new.loc[2, "x1"], new.loc[3, "firm"] = 1, "z", np.nan, 0.5
    np.testing.assert_allclose(fit.predict(new), [np.nan] * 4 + fit.predict()[4:6].tolist())
    assert hd.feols("y ~ 1", frame).predict(new).tolist() == pytest.approx([frame.y.mean()] * 6)


def test_iv_predictions_use_the_regressors_and_not_the_instruments():
    frame = instrumented()
    fit = hd.feols("y ~ x1 | d1 ~ z1", frame)
    np.testing.assert_allclose(
        fit.predict(frame[["d1", "x1"]]), frame[["d1", "x1"]] @ fit.coef()[1:] + fit.coef()["Intercept"]
    )
    np.testing.assert_allclose(
        fit.first_stage["d1"].predict(frame[["z1", "x1"]]), hd.feols("d1 ~ z1 + x1", frame).predict()
    )


@pytest.mark.parametrize("form", ["parquet", "csv", "stata", "dask", "cluster"])
def test_lazy_input_gives_lazy_rows_in_order(frame, tmp_path, form, request):
    frame.loc[::50, "x1"] = np.nan
    client = request.getfixturevalue("cluster") if form == "cluster" else None
    if form == "stata":
        frame.to_stata(data := tmp_path / "panel.dta", write_index=False)
    else:
        data = (
            dd.from_pandas(frame, npartitions=3)
            if form == "dask"
            else write_parts(frame, tmp_path / "in", 12, "csv" if form == "csv" else "parquet")
        )
    residuals = hd.feols(FORMULA, data, client=client).resid()
    assert isinstance(residuals, dd.Series)
    with dask.config.set(scheduler=client or "threads"):
        residuals.to_frame().to_parquet(tmp_path / "out")
    pd.testing.assert_series_equal(
        pd.read_parquet(tmp_path / "out").resid.sort_index(),
        hd.feols(FORMULA, frame).resid(),
        check_index=False,
        atol=1e-9,
    )


def test_lazy_rows_refuse_files_that_changed(frame, tmp_path):
    residuals = hd.feols(FORMULA, write_parts(frame, tmp_path, 2)).resid()
    write_parts(frame.assign(y=0.5), tmp_path, 2)
    with pytest.raises(hd.DataError, match="changed"):
        residuals.compute(scheduler="threads")


def test_demean(frame):
    frame.loc[3, "x1"] = np.nan
    frame = frame.sample(frac=1, random_state=0)
    result = hd.demean(frame, ["y", "x1"], "worker + firm", weights="w")
    used = frame.dropna()
    root = np.sqrt(used.w.to_numpy())
    expected = (
        oracle.partial_out(used[["y", "x1"]].to_numpy(), oracle.dummies(used, ["worker", "firm"]), root) / root[:, None]
    )
    pd.testing.assert_frame_equal(
        result.compute(scheduler="threads"),
        pd.DataFrame(expected, used.index, ["y", "x1"]).reindex(frame.index),
        atol=1e-9,
    )


class TestSaving:
    def test_a_saved_fit_can_do_all_that_it_could(self, tmp_path):
        folder = write_parts(instrumented(), tmp_path / "in", 2, "csv")
        fit = hd.feols(
            "y ~ i(kind) + region | firm[t] | d1 ~ z1 + z2",
            hd.Csv(folder, na_values=["-9"]),
            {"CRV1": "year^cohort"},
            weights="w",
        )
        fit.save(tmp_path / "fit.json")
        loaded = hd.load(tmp_path / "fit.json")
        assert (loaded.to_dict(), str(loaded)) == (fit.to_dict(), str(fit))
        for vcov in ("iid", "hetero"):
            oracle.assert_same(loaded.with_vcov(vcov), fit.with_vcov(vcov))
        pd.testing.assert_series_equal(loaded.fixef()["firm"], fit.fixef()["firm"])
        shutil.rmtree(folder)
        with pytest.raises(hd.DataError, match="needs the rows"):
            loaded.fixef()

    def test_to_dict_loads_too_and_saving_spares_the_data(self, frame, tmp_path):
        frame.to_parquet(data := tmp_path / "panel.parquet")
        fit = hd.feols(FORMULA, data)
        (tmp_path / "fit.json").write_text(json.dumps(fit.to_dict()))
        for each in (fit, hd.load(tmp_path / "fit.json")):
            with pytest.raises(hd.DataError, match="own data files"):
                each.save(data)
            assert each.tidy().equals(hd.feols(FORMULA, data).tidy())

    def test_format_version_1_opens(self):
        fit = hd.load(DATA / "fit-v1.json")
        oracle.assert_same(fit, hd.feols("y ~ x1 | firm | d1 ~ z1", instrumented(rows=60), {"CRV1": "firm"}))
        assert fit.with_vcov("iid").first_stage["d1"].stats.f > 0

    def test_bad_files(self, frame, tmp_path):
        path = tmp_path / "fit.json"
        fit = hd.feols(FORMULA, frame)
        contents = {
            "format version 2": json.dumps({"format_version": 2}).encode(),
            "not a whole saved fit": pickle.dumps(fit),
            "KeyError|AttributeError": b'{"format_version": 1}',
        }
        for words, content in contents.items():
            path.write_bytes(content)
            with pytest.raises(hd.DataError, match=words):
                hd.load(path)
