"""Variance components and connected sets, against dense algebra and removing each worker in turn."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.csgraph import connected_components

import hdfe_dask as hd
from hdfe_dask.absorb import preconditioners
from hdfe_dask.partitioning import plan
from tests.support.data import careers, in_pieces, shard_rows, write_parts

PLAIN, CONTROLLED = "y ~ 1 | worker + firm", "y ~ x | worker + firm + year"
AUTHORS = Path(__file__).parents[3] / "shared" / "reference" / "leave-out.parquet"


def parts_of(frame):
    workers, firms = frame.worker.factorize()[0], frame.firm.factorize()[0] + frame.worker.nunique()
    graph = sparse.coo_array((np.ones(len(frame)), (workers, firms)), (firms.max() + 1,) * 2)
    return connected_components(graph, directed=False)[1][workers]


def pruned(frame):
    while True:
        frame = frame[(parts := parts_of(frame)) == np.bincount(parts).argmax()]
        firms = frame.groupby("worker").firm.nunique()
        rests = {worker: frame[frame.worker != worker] for worker in firms.index[firms > 1]}
        cuts = [
            worker
            for worker, rest in rests.items()
            if rest.firm.nunique() < frame.firm.nunique() or parts_of(rest).any()
        ]
        if not cuts:
            return frame[frame.groupby("worker").y.transform("size") > 1]
        frame = frame[~frame.worker.isin(cuts)]


def dense(frame, has_controls):
    """The plug-in and the corrected components, from the inverse of the whole design of matches."""

    def dummies(rows, name):
        return pd.get_dummies(rows[name]).to_numpy(float)

    if has_controls:
        controls = np.c_[frame.x, dummies(frame, "year")]
        slopes = np.linalg.lstsq(np.c_[controls, dummies(frame, "worker"), dummies(frame, "firm")], frame.y, 1e-10)[0]
        frame = frame.assign(y=frame.y - controls @ slopes[: controls.shape[1]])
    matches = frame.groupby(["worker", "firm"]).y.agg(["mean", "size", "var"]).reset_index()
    w, y, (workers, firms) = (
        matches["size"].to_numpy(),
        matches["mean"].to_numpy(),
        (dummies(matches, own) for own in ("worker", "firm")),
    )
    design = np.c_[workers, firms]
    lever = np.linalg.pinv(design.T @ (design * w[:, None]), 1e-11, hermitian=True) @ design.T
    left, stays = 1 - w * np.diag(design @ lever), matches.groupby("worker").firm.transform("size") == 1
    noise = np.where(stays, matches["var"], w * (y - frame.y.mean()) * (y - design @ lever @ (w * y)) / (left + stays))
    one, two = ((own - w @ own / w.sum()) @ lever for own in (np.c_[workers, 0 * firms], np.c_[0 * workers, firms]))
    forms = [a.T @ (b * w[:, None]) / (w.sum() - 1) for a, b in [(one, one), (two, two), (one, two)]]
    plug_in = np.array([(w * y) @ own @ (w * y) for own in forms])
    return (
        plug_in,
        plug_in - [np.diag(own) @ (w * noise) for own in forms],
        frame.y.var(),
        matches.worker[~stays].nunique(),
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_exact_method_equals_dense_algebra_on_the_set_that_brute_force_finds(seed, monkeypatch):
    frame, has_controls = careers(seed, firms=45, moving=0.2), seed % 2
    monkeypatch.setattr(preconditioners, "DENSE_LEVELS", 1500 if seed < 4 else 5)
    with shard_rows(40 + 60 * seed):
        found = hd.variance_components([PLAIN, CONTROLLED][has_controls], frame.sample(frac=1, random_state=0))
    plug_in, corrected, total, movers = dense(rest := pruned(frame), has_controls)
    assert (found.method, found.nobs, found.movers, found.effects.firm) == (
        "exact",
        len(rest),
        movers,
        rest.firm.nunique(),
    )
    assert sum(found.dropped.values()) == len(frame) - len(rest)
    assert sum(found.dropped_workers.values()) == frame.worker.nunique() - rest.worker.nunique()
    assert found.dropped.articulation > 0
    np.testing.assert_allclose([found.plug_in, found.corrected], [plug_in, corrected], atol=1e-7)
    np.testing.assert_allclose(found.shares.corrected, corrected * [1, 1, 2] / total, atol=1e-7)
    assert found.correlation.plug_in == pytest.approx(plug_in[2] / np.sqrt(plug_in[0] * plug_in[1]))


def test_the_random_method_has_the_error_that_it_states():
    with hd.dataset(careers(workers=1500, firms=200)) as held:
        exact = hd.variance_components(PLAIN, held).corrected
        found = [hd.variance_components(PLAIN, held, method="random", draws=80, seed=seed) for seed in range(25)]
        assert str(hd.variance_components(PLAIN, held, method="random", draws=80, seed=0)) == str(found[0])
    scores = np.array([(own.corrected - exact) / own.simulation_error for own in found])
    assert (np.abs(scores.mean(axis=0)) < 3 / np.sqrt(len(found))).all()
    np.testing.assert_allclose(scores.std(axis=0), 1, atol=0.4)


def test_the_correction_is_centred_on_the_truth_where_the_plug_in_is_not():
    frame, rng = pruned(careers(workers=300, firms=60, moving=0.15)), np.random.default_rng(0)
    truth = frame[["person", "premium"]].cov().to_numpy()[[0, 1, 0], [0, 1, 1]]
    outcomes = (frame.person + frame.premium + frame.noise * rng.normal(size=len(frame)) for _ in range(40))
    found = np.array([hd.variance_components(PLAIN, frame.assign(y=own)).tidy().to_numpy().T[:2] for own in outcomes])
    plug_in, corrected = (found.mean(axis=0) - truth) / found.std(axis=0) * np.sqrt(len(found))
    assert (plug_in * [1, 1, -1] > 8).all()
    assert (np.abs(corrected) < 3).all()


@pytest.mark.skipif(not AUTHORS.exists(), reason="needs the test file of Saggio's LeaveOutTwoWay")
def test_the_authors_file():
    with hd.dataset(AUTHORS) as held:
        exact, drawn = (hd.variance_components(PLAIN, held, method=own, seed=0) for own in ("exact", "random"))
    assert (exact.nobs, exact.effects.firm, exact.movers) == (56_044, 1684, 6414)
    np.testing.assert_allclose(exact.plug_in, [0.1035394, 0.0198214, -0.0039091], atol=6e-8)
    np.testing.assert_allclose(exact.corrected, [0.0852332, 0.0102888, 0.0046147], atol=6e-8)
    assert ((drawn.corrected - exact.corrected).abs() < 3 * drawn.simulation_error).all()


@pytest.mark.parametrize("method", ["exact", "random"])
def test_on_a_cluster_in_pieces(method, cluster, tmp_path):
    folder, events = write_parts(careers(), tmp_path / "rows", 3), []
    options = {"method": method, "draws": 20, "seed": 1}
    wanted = hd.variance_components(CONTROLLED, careers().sample(frac=1, random_state=0), **options)
    with shard_rows(300), in_pieces(20):
        found = hd.variance_components(CONTROLLED, folder, **options, client=cluster, progress=events.append)
    assert ((found.corrected - wanted.corrected).abs() <= 0.02 * found.simulation_error + 1e-8).all()
    assert {"prune", "leverages", "bias"} <= {event.stage for event in events if event.finished}
    assert pickle.loads(pickle.dumps(found)).to_dict() == found.to_dict()


@pytest.mark.parametrize("other", ["firm // 5", "worker % 3", "year - worker % 7"])
@pytest.mark.parametrize("dense_levels", [1500, 5])
def test_an_effect_that_would_take_any_share_is_refused(other, dense_levels, monkeypatch):
    monkeypatch.setattr(preconditioners, "DENSE_LEVELS", dense_levels)
    frame = careers().assign(other=lambda own: own.eval(other, engine="python"), half=lambda own: own.year // 2)
    with pytest.raises(hd.DataError, match="cannot be told from those of worker and firm"):
        hd.variance_components(f"{PLAIN} + year + other", frame)
    both, one = (hd.variance_components(f"{PLAIN} + {own}", frame).corrected for own in ("year + half", "year"))
    np.testing.assert_allclose(both, one, atol=1e-7)


def test_a_control_may_be_absorbed_but_not_together_with_another_term():
    frame = careers().assign(age=lambda own: own.year + own.worker % 7, school=lambda own: own.worker % 3)
    for formula in ("age + C(year) | worker + firm", "age | worker + firm + year", "C(age) | worker + firm + year"):
        with pytest.raises(hd.DataError, match="cannot be told from those of worker and firm"):
            hd.variance_components(f"y ~ {formula}", frame)
    harmless = hd.variance_components(
        "y ~ x + school + I(firm % 2) + year + I(2 * x + year) | worker + firm + year", frame
    )
    np.testing.assert_allclose(harmless.corrected, hd.variance_components(CONTROLLED, frame).corrected, atol=1e-8)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ 1 | worker + person", {}, "Too few levels of 'worker' move"),
        ("y ~ 1 | worker", {}, "two or more effects"),
        ("y ~ 1 | worker + firm[x]", {}, "no varying slopes"),
        ("I(0 * y) ~ 1 | worker + firm", {}, "is constant"),
        (PLAIN, {"draws": 3}, "whole number from 20"),
        (PLAIN, {"method": "jla"}, "not known"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(hd.HdfeError, match=message):
        hd.variance_components(formula, careers(), **options)


@pytest.mark.parametrize("few", [0, 512])
@pytest.mark.parametrize("estimator", [hd.feols, hd.fepois])
def test_the_connected_set_of_a_fit_is_that_of_its_first_two_effects(estimator, few, monkeypatch):
    monkeypatch.setattr(plan, "FEW_LEVELS", few)
    frame = careers(firms=60, moving=0.1).assign(y=lambda own: own.y.abs())
    with shard_rows(150):
        fit = estimator(CONTROLLED, frame)
    frame = frame[fit.resid().notna()]
    parts, found = parts_of(frame), fit.connected_set()
    assert found.sizes.rows.tolist() == sorted(np.bincount(parts), reverse=True)
    assert set(found.levels["firm"]) == set(frame.firm[parts == np.bincount(parts).argmax()])
    assert (found.components["worker"][frame.worker].to_numpy() == found.components["firm"][frame.firm]).all()
    assert found.sizes.worker.sum() == fit.effects.worker
    assert len(fit.connected_set(("year", "firm")).sizes) == 1
    with pytest.warns(UserWarning, match=f"worker and firm lie in {parts.max() + 1} components"):
        assert "cannot be compared" in fit.fixef().notes[0]
    with pytest.raises(hd.FormulaError, match="between two fixed effects"):
        fit.connected_set(["firm", "x"])
