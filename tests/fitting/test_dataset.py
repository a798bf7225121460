"""What a dataset keeps, and for how long; and what a fit keeps."""

import contextlib
import gc
import os
import pickle
import pickletools
import signal
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import hdfe_dask as hd
from hdfe_dask.absorb import preconditioners, schur
from hdfe_dask.absorb.solver import Solver
from hdfe_dask.partitioning import plan
from hdfe_dask.reduce import parked
from hdfe_dask.reduce.held import Held
from hdfe_dask.reduce.memo import Cost, Memo
from hdfe_dask.sources.base import Reader
from tests.reduce.test_engines import eventually
from tests.support import oracle
from tests.support.data import instrumented, shard_rows, write_parts

FORMULA, BY_FIRM = "y ~ x1 + x2 | worker + firm", {"CRV1": "firm"}


def assert_same(fit, other, rtol=1e-8):
    pd.testing.assert_frame_equal(fit.tidy().iloc[:, :2], other.tidy().iloc[:, :2], rtol=rtol, atol=0)
    assert getattr(fit, "nobs", None) == getattr(other, "nobs", None)


@pytest.fixture(autouse=True)
def small_shards(monkeypatch):
    monkeypatch.setattr(plan, "FEW_LEVELS", 25)
    with shard_rows(400):
        yield


@pytest.fixture
def frame():
    frame, rng = instrumented(rows=1000), np.random.default_rng(5)
    return frame.assign(count=rng.poisson(np.exp(0.3 * frame.x1)), b=1 * (frame.x1 + rng.logistic(size=1000) > 0))


@pytest.fixture
def folder(frame, tmp_path):
    return write_parts(frame, tmp_path / "in", 2)


@pytest.fixture
def work(monkeypatch):
    """Calling it gives the work since the last call: the columns read and solved for, and the times S was formed."""
    read, counts = set(), Counter()

    def counted(owner, name, note):
        real = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: note(*given) or real(*given))

    counted(Reader, "batches", lambda _, part, columns: read.update(columns))
    counted(Solver, "solve", lambda _, right, goal: counts.update(solved=len(goal.norm)))
    counted(schur, "form", lambda *_: counts.update(formed=1))

    def take():
        found = " ".join(sorted(read)).replace("\0", ""), counts["solved"], counts["formed"]
        read.clear(), counts.clear()
        return found

    return take


def test_a_later_fit_pays_only_for_what_is_new(folder, work, monkeypatch):
    monkeypatch.setattr(preconditioners, "DENSE_LEVELS", 0)
    data = hd.dataset(folder)
    assert work() == ("", 0, 0)
    for formula, options, expected in [
        ("y ~ x1 | worker + firm", {}, ("firm worker x1 y", 2, 1)),
        (FORMULA, {}, ("worker x2", 1, 0)),
        ("x2 ~ y | worker + firm", {"vcov": "hetero"}, ("", 0, 0)),
        ("y ~ 1 | worker + firm | x1 ~ x2", {"vcov": {"CRV1": "region"}}, ("region", 0, 0)),
        (FORMULA, {"weights": "w"}, ("w", 3, 1)),
        (FORMULA, {"subset": "year > 2001"}, ("subset", 3, 1)),
        (FORMULA, {"subset": "not year <= 2001"}, ("subset", 0, 0)),
        ("y + x2 ~ csw(x1, kind) | worker + firm", {}, ("kind", 2, 0)),
        (FORMULA, {"split": "region"}, ("", 12, 4)),
        (FORMULA, {"subset": "region == 1"}, ("subset", 0, 0)),
    ]:
        hd.feols(formula, data, **options)
        assert (formula, options, work()) == (formula, options, expected)


def test_several_formulas_share_in_the_same_way(folder, work):
    fits = hd.feols(["y ~ csw(x1, x2) | worker + firm", "y ~ x1 | worker"], folder)
    assert list(fits) == ["y ~ x1 | worker + firm", FORMULA, "y ~ x1 | worker"]
    assert work()[1:] == (3, 1)
    assert_same(fits["y ~ x1 | worker"], hd.feols("y ~ x1 | worker", folder))


@pytest.mark.parametrize("form", ["dataset", "closed", "path", "frame", "parked"])
@pytest.mark.parametrize("family", [None, "logit", "separated"])
def test_no_method_solves_again(frame, folder, work, monkeypatch, form, family):
    monkeypatch.setattr(parked, "_SMALL_BYTES", 0 if form == "parked" else 1 << 20)
    data = hd.dataset(folder) if form in ("dataset", "closed") else frame if form == "frame" else folder
    formula = {None: FORMULA, "logit": "b ~ x1 | worker + firm"}.get(family, "b ~ x1 + I(b * (x2 > 2)) | worker + firm")
    fit, wanted = (
        hd.feglm(formula, data, "logit", vcov) if family else hd.feols(formula, data, vcov) for vcov in ("iid", BY_FIRM)
    )
    assert ("separated" in fit.dropped) == (family == "separated")
    if form == "closed":
        data.close()
    work()
    changed, effects = fit.with_vcov(BY_FIRM), fit.fixef()
    assert work()[0] == "" or form != "dataset"
    residuals = fit.resid() if form == "frame" else fit.resid().compute(scheduler="threads")
    assert work()[1:] == (0, 0)
    assert_same(changed, wanted, rtol=1e-6)
    assert residuals.count() == fit.nobs and len(effects["firm"]) == fit.effects["firm"]
    np.testing.assert_allclose(residuals, pickle.loads(pickle.dumps(fit)).with_data(frame).resid(), atol=1e-7)


def test_a_likelihood_starts_from_the_nearest_solution(folder):
    data, formula = hd.dataset(folder), "count ~ x1 + x2 | worker + firm"
    first, fresh = hd.fepois(formula, data), hd.fepois("count ~ x1 | worker + firm", folder)
    assert (hd.fepois(formula, data).run.iterations, first.run.iterations > 3) == (1, True)
    near = hd.fepois(fresh.formula, data)
    assert near.run.deviances[0] < fresh.run.deviances[0]
    assert_same(near, fresh, rtol=1e-6)


def test_changed_files_are_noticed_and_a_closed_dataset_says_so(frame, folder):
    with hd.dataset(folder) as data:
        fit = hd.feols(FORMULA, data)
        write_parts(frame.assign(y=-frame.y), Path(folder), 2)
        for call in (lambda: hd.feols(FORMULA, data), lambda: fit.with_vcov("hetero"), data.head):
            with pytest.raises(hd.DataError, match="changed"):
                call()
    with pytest.raises(hd.DataError, match=r"closed.*again"):
        hd.feols(FORMULA, data)
    with pytest.raises(hd.FormulaError, match=r"memory_limit= to hdfe_dask.dataset"):
        hd.feols(FORMULA, hd.dataset(frame), memory_limit="1GB")


def test_a_table_is_taken_as_it_was(frame):
    data, wanted = hd.dataset(frame), hd.feols(FORMULA, frame)
    hd.feols("y ~ x1 | worker + firm", data)
    frame.loc[:, "x2"] = frame.x2.to_numpy()[::-1].copy()
    assert_same(hd.feols(FORMULA, data), wanted)


def test_a_lazy_table_that_comes_in_another_order_each_time_is_held_once(frame):
    odd = frame.assign(nested=[[1]] * len(frame))
    lazy = dd.from_map(lambda part: part.sample(frac=1), [odd[:500], odd[500:]], meta=odd[:0], enforce_metadata=False)
    data = hd.dataset(lazy)
    hd.feols("y ~ x1 | worker + firm", data)
    assert_same(hd.feols(FORMULA, data), hd.feols(FORMULA, frame))


@pytest.mark.parametrize("ending", ["close", "collect"])
def test_what_is_kept_spills_and_goes(folder, scratch, ending):
    data = hd.dataset(folder, memory_limit="1MB")
    hd.feols(FORMULA, data)
    kept = set(scratch.rglob("value-*"))
    hd.feols(FORMULA, data, "hetero").fixef()
    assert kept and set(scratch.rglob("value-*")) == kept
    data = data.close() if ending == "close" else None
    gc.collect()
    assert eventually(lambda: not list(scratch.iterdir()))


@pytest.mark.parametrize("stage", ["shuffle", "index", "absorb", "variance"])
def test_an_interrupt_spoils_nothing(folder, stage, monkeypatch):
    def interrupt(event):
        if event.stage == stage and event.fraction > 0:
            raise KeyboardInterrupt

    monkeypatch.setattr(preconditioners, "DENSE_LEVELS", 0)
    data = hd.dataset(folder, memory_limit="1MB")
    hd.feols("y ~ x1 | worker + firm", data)
    with pytest.raises(KeyboardInterrupt):
        hd.feols(FORMULA, data, BY_FIRM, progress=interrupt)
    assert_same(hd.feols(FORMULA, data, BY_FIRM), hd.feols(FORMULA, folder, BY_FIRM), rtol=1e-7)


def test_what_is_forgotten_is_made_again(folder, monkeypatch):
    """Each entry in turn is lost, while the others stay."""
    data, formula = hd.dataset(folder), "y ~ x1 + kind | worker + firm[t]"
    wanted = hd.feols(formula, data, BY_FIRM, subset="x2 > 0", weights="w")
    memo = data._station._started[0].memo
    for key in memo.keys():  # noqa: SIM118
        memo.forget(key)
        assert_same(hd.feols(formula, data, BY_FIRM, subset="x2 > 0", weights="w"), wanted)


def test_the_least_recently_used_goes_first_but_not_while_it_is_in_use():
    class Entry:
        def __init__(self, name):
            self.cost = Cost([Held([name])])

    freed = []
    memo = Memo(freed.extend, len, memory=0, room=3, most=3)
    for names in ("a", "b", "c", "a", "d"):
        with memo.scope():
            memo.get(names, lambda: Entry(names))  # noqa: B023
    assert freed == ["b"]
    with memo.scope():
        for name in "cefg":
            with memo.scope() if name != "c" else contextlib.nullcontext():
                memo.get(name, lambda: Entry(name))  # noqa: B023
        assert freed == ["b", "a", "d"]
    assert freed == ["b", "a", "d", "c"]


def test_threads_share_a_dataset(frame, folder):
    data, formulas = (
        hd.dataset(folder),
        [f"y ~ {terms} | worker + firm" for terms in ("x1", "x2", "z1 + x1", "kind")] * 2,
    )
    with ThreadPoolExecutor(4) as pool:
        fits = list(pool.map(lambda formula: hd.feols(formula, data).with_vcov(BY_FIRM), formulas))
    for fit in fits[:4]:
        assert_same(fit, hd.feols(fit.formula, frame, BY_FIRM))


def test_on_a_cluster_it_lives_on_the_workers_and_survives_the_loss_of_one(cluster, frame, folder):
    with hd.dataset(folder, client=cluster) as data:
        hd.feols("y ~ x1 | worker + firm", data)
        fit = hd.feols(FORMULA, data, subset="year > 2000")
        owner = max(held := cluster.has_what(), key=lambda address: len(held[address]))
        assert held[owner]
        os.kill(cluster.run(os.getpid)[owner], signal.SIGKILL)
        assert_same(fit.with_vcov(BY_FIRM), hd.feols(FORMULA, frame.query("year > 2000"), BY_FIRM))
        assert_same(hd.feols("y ~ x2 + z1 | worker + firm", data), hd.feols("y ~ x2 + z1 | worker + firm", frame))
    cluster.wait_for_workers(2, timeout=60)
    assert eventually(lambda: not any(cluster.has_what().values()))


def test_a_job_of_several_models(cluster, frame, folder):
    job = hd.submit(
        hd.feols, [FORMULA, "y ~ z1 | firm"], hd.dataset(folder, device="cpu"), subset="n > 1", client=cluster
    )
    for formula, fit in job.result(60).items():
        assert_same(fit, hd.feols(formula, frame.query("n > 1")))
    job.forget()


def test_a_first_look(frame, folder):
    frame = frame.assign(x1=frame.x1.mask(frame.n == 1), day=pd.to_datetime(frame.year.astype(str)))
    data = hd.dataset(write_parts(frame, Path(folder), 2))
    assert data.columns == list(frame.columns)
    pd.testing.assert_frame_equal(data.head(600), frame.head(600), check_dtype=False)
    found, numbers = data.describe(), frame.select_dtypes("number").describe().T[["count", "mean", "std", "min", "max"]]
    pd.testing.assert_frame_equal(found.loc[numbers.index, numbers.columns], numbers, check_dtype=False)
    assert (found.distinct.tolist(), found.missing.tolist()) == (frame.nunique().tolist(), frame.isna().sum().tolist())
    assert found.type[["kind", "day", "n"]].tolist() == ["text", "time", "number"]


def test_every_function_takes_a_dataset_and_a_subset(frame, folder, tmp_path):
    data, some = hd.dataset(folder), frame.query("n > 1")
    both = [(data, {"subset": "n > 1"}), (some, {})]
    one, other = (hd.demean(rows, ["y", "x1"], "worker + firm", **more).compute().dropna() for rows, more in both)
    pd.testing.assert_frame_equal(one, other, atol=1e-9)
    one, other = (hd.best_subset("y ~ x1 + x2 + z3", rows, holdout="b", **more) for rows, more in both)
    np.testing.assert_allclose(one.press, other.press)
    one, other = (hd.subsample_jackknife("mean(y)", rows, size=50, count=9, seed=1, **more) for rows, more in both)
    assert_same(one, other)
    for at, (rows, more) in enumerate(both):
        hd.write_bin(FORMULA, rows, tmp_path / f"{at}.bin", **more)
    assert (tmp_path / "0.bin").read_bytes() == (tmp_path / "1.bin").read_bytes()
    assert_same(
        hd.feols(FORMULA, hd.prepare(data, tmp_path / "p", by="worker", subset="n > 1")), hd.feols(FORMULA, some)
    )
    np.testing.assert_allclose((fit := hd.feols(FORMULA, frame)).predict(data).compute(), fit.predict())
    for seed in (1, 2):
        one, other = (hd.best_subset("y ~ x1 + x2 | firm", rows, seed=seed) for rows in (data, frame))
        np.testing.assert_allclose(one.press, other.press)


class TestStoredFits:
    def fits(self, frame):
        family = hd.Family(lambda eta: 1 / (1 + np.exp(-eta)))
        options = {"subset": "x2 > @least", "context": {"least": -1, "half": lambda x: x / 2}}
        return [
            hd.feols("y ~ half(x1) | firm | d1 ~ z1", frame, BY_FIRM, weights="1 / w", **options),
            hd.feglm("b ~ half(x1) | firm", frame, family, BY_FIRM, **options),
            hd.clogit("b ~ half(x1) | firm", frame, BY_FIRM, **options),
        ]

    def test_a_pickle_names_nothing_private(self, frame, folder):
        for fit in (*self.fits(folder), hd.feols("y ~ sw(x1, x2)", frame)):
            words = {word for _, word, _ in pickletools.genops(pickle.dumps(fit)) if isinstance(word, str)}
            assert {word for word in words if "hdfe_dask" in word} == {"hdfe_dask"}
            again = pickle.loads(pickle.dumps(fit))
            assert (type(again), again.to_dict()) == (type(fit), fit.to_dict())
        assert_same(
            pickle.loads(pickle.dumps(fit := self.fits(folder)[1])).with_vcov("hetero"),
            fit.with_vcov("hetero"),
            rtol=1e-6,
        )

    def test_with_data_takes_the_same_rows_in_any_order_and_no_others(self, frame):
        for fit in self.fits(frame):
            bare = pickle.loads(pickle.dumps(fit))
            with pytest.raises(hd.DataError, match="with_data"):
                bare.resid()
            again = bare.with_data(hd.dataset(frame.sample(frac=1, random_state=0)))
            pd.testing.assert_series_equal(again.resid().sort_index(), fit.resid(), atol=1e-7)
            for other in (frame[:-20], frame.assign(x1=frame.x1 * 1.01), frame.drop(columns="x1")):
                with pytest.raises(hd.HdfeError, match=r"cannot serve the fit|'x1' is not in"):
                    bare.with_data(other)

    def test_other_clusters_are_other_data(self, frame):
        fit = hd.feols("y ~ x1", frame, {"CRV1": "region"})
        with pytest.raises(hd.DataError, match="cannot serve the fit"):
            fit.with_data(frame.assign(region=frame.cohort % 4))

    def test_json_keeps_constants_and_asks_for_functions(self, frame, folder):
        loaded = hd.load((fit := self.fits(folder)[0]).to_dict())
        assert (str(loaded), loaded.subset) == (str(fit), "x2 > @least")
        with pytest.raises(hd.DataError, match=r"with_data.*context"):
            loaded.fixef()
        again = loaded.with_data(frame, context={"half": lambda x: x / 2})
        assert_same(again.first_stage["d1"].with_vcov("hetero"), fit.first_stage["d1"].with_vcov("hetero"))


@pytest.mark.parametrize(
    ("formula", "estimate", "error", "within"),
    [  # fixest 0.14.2, with vcov = ~firm
        ("y ~ x1 | firm[[t]]", 1.113163871, 0.169137284, 0.116747296),
        ("y ~ x1 | year + worker[[t]]", 1.12213234, 0.30797309, 0.11752646),
        ("y ~ x1 | worker + firm[[t, z1]]", 0.60642167, 0.29075660, 0.036119464),
        ("y ~ 0 + x1 | firm[[t]]", 1.1130746, 0.17054717, 0.11623086),
        ("count ~ x1 | year + firm[[t]]", 0.400107999, 0.072220401, None),
        ("count ~ x1 | firm[[t]]", 0.398072204, 0.072149187, None),
    ],
)
def test_slopes_without_intercepts(formula, estimate, error, within):
    frame = instrumented(3, rows=300, workers=110, firms=12)
    frame["count"] = np.random.default_rng(0).poisson(np.exp(0.3 * frame.x1 - 1))
    with shard_rows(70):
        fit = (hd.feols if within else hd.fepois)(formula, frame, BY_FIRM)
        effects, index = fit.fixef(), fit.predict(type="link")
    assert [fit.coef()["x1"], fit.se()["x1"], fit.stats.get("within_r2")] == pytest.approx([estimate, error, within])
    by_hand = fit.coef().get("Intercept", 0) + fit.coef()["x1"] * frame.x1
    for name, values in effects.items():
        key, _, slope = name.rstrip("]").partition("[")
        by_hand += frame[key].map(values) * (frame[slope] if slope else 1)
    np.testing.assert_allclose(index, by_hand, atol=1e-9)
    assert hd.load(fit.to_dict()).with_vcov("iid").se().equals(fit.with_vcov("iid").se())


def test_fsplit_adds_the_rows_that_have_a_value(frame):
    frame["g"] = frame.region.mask(frame.index % 11 == 0)
    fits = hd.feols(FORMULA, frame, BY_FIRM, fsplit="g")
    assert list(fits) == [FORMULA, *(f"{FORMULA} (g = {value})" for value in range(4))]
    for fit, rows in zip(fits.values(), [frame.dropna(), *(own for _, own in frame.groupby("g"))], strict=True):
        oracle.assert_agrees(fit, oracle.ols(rows, "y", ["x1", "x2"], ["worker", "firm"], BY_FIRM))
    assert_same(fits[FORMULA].with_vcov("hetero"), hd.feols(FORMULA, frame.dropna(), "hetero"))


def test_a_partial_effect_does_not_ignore_a_function_of_its_variable(frame):
    fit = hd.feglm("b ~ x1 + x2 + square(x1)", frame, "logit", context={"square": lambda x: x * x})
    with pytest.raises(hd.FormulaError, match=r"'square\(x1\)' and 'x1' move together"):
        fit.partial_effects()
    written = hd.feglm("b ~ x1 + x2 + I(x1 ** 2)", frame, "logit")
    assert_same(fit.partial_effects(variables="x2"), written.partial_effects(variables="x2"), rtol=1e-6)


def test_a_write_to_the_array_under_a_table_is_noticed(frame):
    values = frame[["y", "x1", "x2"]].to_numpy(copy=True)
    data = hd.dataset(pd.DataFrame(values, columns=["y", "x1", "x2"], copy=False))
    hd.feols("y ~ x1", data)
    values[:, 1:] = values[::-1, 1:]
    with pytest.raises(hd.DataError, match="changed since the dataset was opened"):
        hd.feols("y ~ x1 + x2", data)
