"""Each way of solving for the crossing effects, against a sparse factorisation of the normal equations."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse.linalg import splu

import hdfe_dask as hd
from hdfe_dask.absorb import preconditioners, schur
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
