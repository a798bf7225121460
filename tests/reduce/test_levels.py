"""Fits whose crossing levels stay with the engine, in pieces, against those that have them in one array."""

import os
import pickle
import signal
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from hypothesis import given, settings
from hypothesis import strategies as st

import hdfe_dask as hd
from hdfe_dask.absorb import preconditioners, schur
from hdfe_dask.absorb.conjugate import ConjugateGradients, Goal, Vectors
from hdfe_dask.cpu import CPU
from hdfe_dask.reduce import levels
from hdfe_dask.reduce.cluster import ClusterEngine
from hdfe_dask.reduce.home import Home
from hdfe_dask.reduce.runtime import Settings, start
from tests.support.data import in_pieces, instrumented, panel, shard_rows
from tests.support.likelihoods import outcomes, with_dummies
from tests.support.oracle import assert_same

FORMULA, BY_FIRM = "y ~ x1 + x2 | worker + firm + year", {"CRV1": "firm"}


@pytest.fixture(params=["direct", "formed", "implicit"])
def method(request, monkeypatch):
    if request.param != "direct":
        monkeypatch.setattr(preconditioners, "DENSE_LEVELS", 0)
    if request.param == "implicit":
        monkeypatch.setattr(schur, "form", lambda *_: None)


def both_ways(call, pieces=25, rows=400, **where):
    """The result in pieces, and that in one array."""
    with shard_rows(rows):
        with in_pieces(pieces):
            found = call(**where)
        return found, call()


def same_table(found, wanted):
    pd.testing.assert_frame_equal(found.tidy().iloc[:, :2], wanted.tidy().iloc[:, :2], rtol=1e-6)


@pytest.fixture(scope="module")
def market():
    """More firms than a cluster's client keeps, and singletons among both workers and firms."""
    return panel(rows=9000, workers=2400, firms=1900)


@settings(max_examples=12)
@given(
    seed=st.integers(0, 999),
    pieces=st.sampled_from([7, 40, 1000]),
    rows=st.sampled_from([150, 2000]),
    slopes=st.booleans(),
)
def test_a_linear_fit_equals_least_squares_on_dummies(seed, pieces, rows, slopes):
    frame = panel(seed, rows=500, workers=130, firms=50)
    with shard_rows(rows), in_pieces(pieces):
        fit = hd.feols(f"y ~ x1 | worker + firm{'[x2]' * slopes} + year", frame, weights="w")
    parts = [pd.get_dummies(frame[key], dtype=float).to_numpy() for key in ("worker", "firm", "year")]
    columns, root = (
        np.column_stack([frame.x1, *parts, parts[1] * frame[["x2"]].to_numpy() * slopes]),
        np.sqrt(frame.w.to_numpy()),
    )
    wanted = np.linalg.lstsq(columns * root[:, None], frame.y * root, rcond=1e-9)[0][0]
    assert fit.coef()["x1"] == pytest.approx(wanted, rel=1e-8)


def test_instruments_slopes_and_singletons(method):
    frame = instrumented(rows=1500, workers=600, firms=70)
    found, wanted = both_ways(lambda: hd.feols("y ~ x1 | worker + firm[t] + year | d1 ~ z1 + z2", frame, BY_FIRM))
    assert_same(found, wanted)
    assert found.dropped == wanted.dropped
    assert (found.effects, found.run.solver) == (wanted.effects, wanted.run.solver)


def test_blocks_of_columns_take_fewer_pieces(method, monkeypatch, frame):
    monkeypatch.setattr("hdfe_dask.absorb.solver._WIDEST", 2)
    assert_same(*both_ways(lambda: hd.feols("y ~ x1 + x2 + kind | worker + firm + year", frame, BY_FIRM), pieces=3))


def test_a_likelihood_equals_one_with_dummies(method):
    frame = outcomes("poisson", firms=30)
    with shard_rows(300), in_pieces(12):
        fit = hd.fepois(FORMULA, frame, weights="w")
    wanted = with_dummies(frame, "poisson", ["x1", "x2"], ["worker", "firm", "year"], "w")
    np.testing.assert_allclose(fit.coef(), wanted.params[["x1", "x2"]], rtol=1e-7)


def test_separated_rows_are_found(monkeypatch):
    monkeypatch.setattr("hdfe_dask.partitioning.components._MANY_LEVELS", 0)
    frame = outcomes("poisson", rows=700, workers=260, firms=110)
    frame["y"] *= (frame.index % 3 > 0) * (frame.index > 20)
    frame["d"] = 1 * (frame.index <= 20)
    found, wanted = both_ways(lambda: (fit := hd.fepois("y ~ x1 + d | worker + firm", frame), fit.predict()), pieces=60)
    assert found[0].dropped == wanted[0].dropped
    assert found[0].dropped.separated > 10
    same_table(found[0], wanted[0])
    np.testing.assert_allclose(found[1], wanted[1], rtol=1e-5)


@pytest.mark.parametrize(
    "call",
    [
        lambda frame: hd.feglm("y ~ x1 + x2 | worker + firm", frame, "logit", BY_FIRM).partial_effects(),
        lambda frame: hd.feglm("y ~ x1 + x2 | worker + firm", frame, "probit").bias_corrected(),
        lambda frame: hd.feglm("y ~ x1 | worker + firm", frame, "logit").bias_corrected("jackknife", time="year"),
        lambda frame: hd.feols(FORMULA, frame, {"CRV3": "cohort"}),
        lambda frame: hd.feols(FORMULA, frame, {"CRV1": "firm + cohort"}),
        lambda frame: hd.feols(FORMULA, frame.sort_values("worker"), {"CRV1": "firm + worker"}),
    ],
)
def test_what_follows_a_fit(call):
    same_table(*both_ways(lambda: call(outcomes("logit")), pieces=9))


@pytest.mark.parametrize("cluster_by", ["cohort", "region"])
def test_the_wild_bootstrap(frame, cluster_by):
    found, wanted = both_ways(
        lambda: hd.feols(FORMULA, frame, {"CRV1": cluster_by}).wildboottest("x2", 99, null=-0.4, seed=1), 9
    )
    assert found.pvalue == wanted.pvalue


def test_a_study_keeps_its_effects_with_the_engine(monkeypatch):
    monkeypatch.setattr("hdfe_dask.reduce.parked._SMALL_BYTES", 0)
    frame = outcomes("poisson", firms=30)

    def study():
        with hd.dataset(frame) as data:
            fits = [
                hd.feols("y ~ x1 | worker + firm", data),
                hd.feols("y ~ x1 + x2 | worker + firm", data),
                hd.fepois(FORMULA, data),
            ]
            fits += [hd.fepois(FORMULA, data, subset="firm > 3"), fits[2].with_vcov(BY_FIRM)]
        return [*fits, fits[1].with_vcov(BY_FIRM), fits[2].with_vcov("hetero")]

    for found, wanted in zip(*both_ways(study, pieces=12), strict=True):
        same_table(found, wanted)


class TestWrittenEffects:
    @pytest.mark.parametrize(
        "effects",
        ["worker + firm + year", "firm + worker", "year + firm[x2] + worker[w]", "worker", "firm^kind + worker[[x2]]"],
    )
    @pytest.mark.parametrize("pieces", [None, 60])
    def test_they_are_those_of_fixef(self, tmp_path, effects, pieces):
        frame = panel(rows=1500, workers=420, firms=50)
        frame["firm"] = frame.firm + 100 * (frame.cohort % 3)  # three markets, between which no worker moves
        with shard_rows(400), in_pieces(pieces):
            fit = hd.feols(f"y ~ x1 | {effects}", frame)
            tables, wanted = fit.write_fixef(tmp_path / "effects"), fit.fixef()
        seen = []
        for label, lazy in tables.items():
            table = lazy.compute().set_index(label.split("^")).sort_index()
            for column in table.columns.drop("component", errors="ignore"):
                seen.append(name := column.replace("effect", label))
                np.testing.assert_allclose(table[column], wanted[name].sort_index(), atol=1e-9)
                assert table.index.tolist() == wanted[name].sort_index().index.tolist()
            if len(wanted.components) > 1:
                np.testing.assert_array_equal(table.component, wanted.components[label])
        assert sorted(seen) == sorted(wanted)

    def test_those_of_a_likelihood_are_written_by_the_workers(self, cluster, tmp_path):
        frame = outcomes("poisson").rename(columns={"firm": "effect"})
        with shard_rows(400), in_pieces(10):
            fit = hd.fepois("y ~ x1 | worker + effect", frame, client=cluster)
            fit.write_fixef(tmp_path / "out")
        found, wanted = (
            pd.read_parquet(tmp_path / "out" / "effect"),
            hd.fepois("y ~ x1 | worker + effect", frame).fixef(),
        )
        np.testing.assert_allclose(found.set_index("effect").effect_, wanted["effect"], atol=1e-6)

    def test_a_name_stays_one_folder(self, frame, tmp_path):
        renamed = frame.rename(columns={"firm": "../a", "year": "Worker"})
        hd.feols("y ~ x1 | worker + `../a` + Worker", renamed).write_fixef(tmp_path / "out")
        assert sorted(own.name for own in (tmp_path / "out").iterdir()) == ["%2E%2E%2Fa", "Worker-2", "worker"]

    def test_nothing_is_replaced_or_left_half_written(self, frame, tmp_path, monkeypatch):
        fit = hd.feols(FORMULA, frame)
        (tmp_path / "notes.txt").write_text("mine")
        with pytest.raises(hd.DataError, match="exists already"):
            fit.write_fixef(tmp_path)
        monkeypatch.setattr(pd.DataFrame, "to_parquet", lambda *_, **__: (tmp_path / "absent").stat())
        with pytest.raises(hd.DataError, match="Cannot write the effects"):
            fit.write_fixef(tmp_path / "out")
        assert [own.name for own in tmp_path.iterdir()] == ["notes.txt"]


class TestRepeatedPieces:
    def test_a_piece_that_comes_out_otherwise_is_refused(self, cluster):
        with start(Settings(cluster)) as runtime:
            space = levels.Space(Home(runtime.engine, False), 10, [range(10)])
            array = space.make(lambda: np.full((10, 2), float(os.getpid() if hasattr(os, "is_again") else 1))).sealed()
            assert array.to_host().sum() == 20
            cluster.run(setattr, os, "is_again", True)
            try:
                cluster.run_on_scheduler(_lose, array.pieces[0].key)
                with pytest.raises(levels.Diverged):
                    array.to_host()
            finally:
                cluster.run(delattr, os, "is_again")

    def test_the_fit_then_starts_again(self, frame, monkeypatch):
        failures, real = [levels.Diverged("lost")] * 2, levels._checked
        monkeypatch.setattr(levels, "_checked", lambda *given: _raise(failures.pop()) if failures else real(*given))
        assert_same(*both_ways(lambda: hd.feols(FORMULA, frame), pieces=9))
        assert not failures

    def test_an_iteration_that_has_drifted_goes_on(self, frame, monkeypatch):
        monkeypatch.setattr(schur, "form", lambda *_: None)
        real, drifts = levels.ByLevel.sealed, [1.01]
        monkeypatch.setattr(levels.ByLevel, "sealed", lambda own: real(own * drifts.pop() if drifts else own))
        assert_same(*both_ways(lambda: hd.feols(FORMULA, frame, BY_FIRM), pieces=9))
        assert not drifts

    def test_a_correction_midway_finishes_no_column(self):
        rng = np.random.default_rng(0)
        root, right = rng.normal(size=(40, 30)), rng.normal(size=(30, 2))
        matrix, goal = root.T @ root, Goal(np.full(2, 1e-9), np.ones(2))
        state = ConjugateGradients(Vectors(CPU), lambda own: matrix @ own, np.copy, right.copy(), goal)
        state.step()
        state.solution[:, 0] += 0.1
        state.correct(right - matrix @ state.solution)
        while not state.done:
            state.step()
        np.testing.assert_allclose(state.solution, np.linalg.solve(matrix, right), atol=1e-8)


def _raise(error):
    raise error


def _lose(key, dask_scheduler):
    """As when the worker that held it has died."""
    for worker in list(dask_scheduler.tasks[key].who_has):
        dask_scheduler.worker_send(worker.address, {"op": "free-keys", "keys": [key], "stimulus_id": "lost"})
    dask_scheduler.transitions({key: "released"}, stimulus_id="lost")


class TestOnWorkers:
    @pytest.mark.parametrize("family", [None, "poisson"])
    def test_nothing_of_the_size_of_levels_reaches_the_client(self, cluster, market, monkeypatch, family):
        monkeypatch.setattr("hdfe_dask.reduce.parked._SMALL_BYTES", 0)
        sizes, real = {}, ClusterEngine.evaluate

        def counted(engine, work, fetched=(), kept=()):
            values, refs = real(engine, work, fetched, kept)
            sizes.update((node.key, len(pickle.dumps(value))) for node, value in zip(fetched, values, strict=True))
            return values, refs

        def fit(**where):
            if family is None:
                return hd.feols(FORMULA, market, BY_FIRM, **where)
            return hd.feglm(FORMULA.replace("y ~", "n ~"), market, family, BY_FIRM, **where)

        monkeypatch.setattr(ClusterEngine, "evaluate", counted)
        with shard_rows(3000):
            same_table(fit(client=cluster), fit())
        sketches = ("survey", "census")  # which have a fixed size
        assert max(size for key, size in sizes.items() if not key[0].startswith(sketches)) < market.firm.nunique()

    @pytest.mark.parametrize("pieces", [None, 700], ids=["formed", "in-pieces"])
    def test_a_worker_lost_and_one_added_during_the_solve(self, cluster, market, monkeypatch, pieces):
        """The nanny starts a new worker in the place of the one that is killed, and the solve waits for it."""
        if pieces:
            monkeypatch.setattr(schur, "form", lambda *_: None)
        before, events = set(cluster.run(os.getpid).values()), []

        def disturb(event):
            if event.iteration and not events and (event.iteration > 2 or not pieces):
                events.append(os.kill(min(before), signal.SIGKILL))
                while len(set(cluster.run(os.getpid, on_error="ignore").values()) - before) < 1:
                    cluster.wait_for_workers(2, timeout=60)

        options = {"vcov": BY_FIRM, "fixef_tol": 1e-4}
        with shard_rows(3000), in_pieces(pieces) if pieces else nullcontext():
            fit = hd.feols(FORMULA, market, client=cluster, progress=disturb, **options)
            assert events
            assert_same(fit, hd.feols(FORMULA, market, **options), rtol=1e-11)


def test_an_adaptive_cluster_starts_its_first_worker(frame):
    with LocalCluster(n_workers=0, processes=False, threads_per_worker=1, dashboard_address="127.0.0.1:0") as started:
        started.adapt(minimum=0, maximum=1, interval="50ms")
        with Client(started, set_as_default=False) as client:
            assert_same(hd.feols(FORMULA, frame, client=client), hd.feols(FORMULA, frame))
