"""Each way of solving for the crossing effects, against a sparse factorisation of the normal equations."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

import hdfe_dask as hd
from hdfe_dask.absorb import coarse, preconditioners, schur
from tests.support.data import shard_rows

FORMULA = "y ~ x1 + x2 | worker + firm + year"


def market(shape, firms=2000, years=4):
    rng, workers = np.random.default_rng(3), 3 * firms
    step = {
        "random": lambda: rng.integers(firms, size=(workers, years)),
        "stayers": lambda: rng.integers(firms, size=(workers, years)) * (rng.random((workers, years)) < 0.3),
        "chain": lambda: rng.integers(2, size=(workers, years)),
    }[shape]()
    firm = ((np.arange(workers)[:, None] // 3 + step) % (firms + (shape == "chain"))).ravel()
    worker = np.repeat(np.arange(workers), years)
    x1, x2, noise = rng.normal(size=(3, len(firm))) + np.sin(firm / 150) * 5
    columns = {"worker": worker, "firm": rng.permutation(firms + 1)[firm], "year": np.tile(np.arange(years), workers)}
    return pd.DataFrame({**columns, "x1": x1, "x2": x2, "y": x1 - x2 + noise, "w": rng.lognormal(size=len(firm))})


def exact(frame):
    root = np.sqrt(frame.w.to_numpy())
    dummies = sparse.hstack(
        [sparse.csc_array((root, (frame.index, frame[key]))) for key in ("worker", "firm", "year")]
    ).tocsc()
    factor = splu(
        (dummies.T @ dummies + 1e-9 * sparse.eye_array(dummies.shape[1])).tocsc(),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
    )
    columns = frame[["x1", "x2", "y"]].to_numpy() * root[:, None]
    for _ in range(6):
        columns = columns - dummies @ factor.solve(dummies.T @ columns)
    x, y = columns[:, :2], columns[:, 2]
    coef, bread = np.linalg.lstsq(x, y)[0], np.linalg.inv(x.T @ x)
    scores = x * (y - x @ coef)[:, None]
    return coef, np.sqrt(np.diag(bread @ scores.T @ scores @ bread))


@pytest.mark.parametrize(
    ("shape", "firms", "without", "method"),
    [
        ("random", 300, None, "direct"),
        ("random", 1600, "form", "implicit"),
        ("stayers", 1600, None, "sparse"),
        ("chain", 2000, None, "banded"),
        ("chain", 2000, "banded", "approximate Cholesky"),
        ("chain", 2000, "probe", "banded"),
    ],
)
def test_each_method_is_exact(monkeypatch, shape, firms, without, method):
    if without == "form":
        monkeypatch.setattr(schur, "ENTRY_BYTES", 10**9)
    elif without == "banded":
        monkeypatch.setattr(preconditioners, "banded", lambda *_: None)
    elif without == "probe":
        monkeypatch.setattr(schur, "estimate_cost", lambda _: schur.Cost(1.0, np.inf))
    frame = market(shape, firms)
    frame["both"] = np.cos(frame.firm) + frame.worker % 5 + frame.x1
    with shard_rows(7000):
        fit = hd.feols(
            "y ~ x1 + x2 + both | worker + firm + year",
            frame,
            "hetero",
            weights="w",
            ssc=hd.ssc(k_adj=False),
            fixef_rm="none",
        )
    coef, se = exact(frame)
    assert (fit.run.solver, fit.collinear) == (method, ["both"])
    np.testing.assert_allclose(fit.coef(), coef, rtol=1e-10)
    np.testing.assert_allclose(fit.se(), se, rtol=1e-7)


def test_the_iteration_limit_raises(scratch):
    with pytest.raises(hd.ConvergenceError, match="did not converge in 2 iterations"):
        hd.feols(FORMULA, market("stayers"), fixef_maxiter=2, memory_limit="1MB")
    assert not list(scratch.iterdir())


def test_the_solver_reports_its_iterations():
    events = []
    fit = hd.feols(FORMULA, market("stayers"), progress=events.append)
    steps = [event for event in events if event.iteration]
    assert [event.iteration for event in steps] == list(range(1, fit.run.iterations + 1))
    assert 0 < fit.run.residual <= 1e-8 < steps[0].residual


def schools(seed, count, away):
    """Students of four years each, in a ring of schools with twelve teachers; some teach ``away`` from home."""
    rng, students = np.random.default_rng(seed), 25 * count
    steps = (rng.random((students, 4)) < 0.05) * rng.integers(-2, 3, (students, 4))
    school = ((rng.integers(count, size=(students, 1)) + steps.cumsum(axis=1)) % count).ravel()
    teacher = (school + (rng.random(len(school)) < away)) % count * 12 + rng.integers(12, size=len(school))
    islands = np.arange(len(school)) // 4 % 50 == 0  # a second component
    keys = {"worker": np.arange(len(school)) // 4, "firm": np.where(islands, 12 * count + teacher % 7, teacher)}
    x1, x2, noise = rng.normal(size=(3, len(school))) + np.sin(school / 10) * 5
    frame = pd.DataFrame({**keys, "year": np.where(islands, count, school), "x1": x1, "x2": x2, "y": x1 - x2 + noise})
    return frame.assign(w=rng.lognormal(size=len(frame)), both=np.cos(frame.firm) + np.sin(frame.year / 30) + x1)


@pytest.mark.parametrize(("away", "exact_up_to"), [(0.02, 1000), (0.0, 1000), (0.02, 20)])
def test_nearly_nested_effects_take_few_iterations(monkeypatch, away, exact_up_to):
    monkeypatch.setattr(preconditioners, "banded", lambda *_: None)
    monkeypatch.setattr(coarse, "band_order", lambda _: None)
    monkeypatch.setattr(coarse, "_ANY_PATTERN", exact_up_to)
    frame, options = schools(1, 220, away), {"weights": "w", "ssc": hd.ssc(k_adj=False), "fixef_rm": "none"}
    with shard_rows(8000):
        fit = hd.feols("y ~ x1 + x2 + both | worker + firm + year", frame, "hetero", **options)
    coef, se = exact(frame)
    assert fit.collinear == ["both"]
    assert exact_up_to < 1000 or (fit.run.solver, fit.run.iterations < 130) == ("two-level", True)
    np.testing.assert_allclose(fit.coef(), coef, rtol=1e-10)
    np.testing.assert_allclose(fit.se(), se, rtol=1e-7)


def test_newton_keeps_what_it_learnt_of_the_graph(monkeypatch):
    frame, calls = schools(2, 220, 0.02), Counter()
    frame["n"] = 1 + np.random.default_rng(0).poisson(np.exp(frame.x1 / 5))
    wanted = hd.fepois("n ~ x1 + x2 | worker + firm + year", frame)

    def counted(module, name, function):
        monkeypatch.setattr(module, name, lambda *given: calls.update([name]) or function(*given))

    counted(preconditioners, "banded", lambda *_: None)
    for module, name in ((schur, "estimate_cost"), (coarse, "groups_of")):
        counted(module, name, getattr(module, name))
    fit = hd.fepois("n ~ x1 + x2 | worker + firm + year", frame)
    assert (fit.run.solver, dict(calls)) == ("two-level", {"banded": 1, "estimate_cost": 1, "groups_of": 1})
    np.testing.assert_allclose(fit.tidy().iloc[:, :2], wanted.tidy().iloc[:, :2], rtol=1e-6)
