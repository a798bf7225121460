"""The subsample jackknife against its definition, and against Wu, Zhu and Wang's table."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hdfe_dask as hd
from hdfe_dask.cli import run
from hdfe_dask.cpu import CPU
from hdfe_dask.sources import parquet
from tests.support.data import panel, write_parts

STATISTICS = [
    ("mean(x1)", lambda f: f.x1.mean()),
    ("sd(x1 + 1e6)", lambda f: f.x1.std(ddof=0)),
    ("kurtosis(x1)", lambda f: stats.kurtosis(f.x1, fisher=False)),
    ("corr(x1, log(w))", lambda f: np.corrcoef(f.x1, np.log(f.w))[0, 1]),
    ("y ~ x1 * x2", lambda f: np.linalg.lstsq(np.c_[np.ones(len(f)), f.x1, f.x2, f.x1 * f.x2], f.y)[0]),
    (hd.Statistic(["x1 * w", "w"], lambda a, b: a / b), lambda f: np.average(f.x1, weights=f.w)),
    (
        hd.Statistic(["x1 ** 2", "w"], lambda m: m / m.sum()),
        lambda f: np.r_[(a := (f.x1**2).mean()), f.w.mean()] / (a + f.w.mean()),
    ),
    (hd.Statistic(["x1 ** 2"], lambda m: math.sqrt(m[0])), lambda f: np.sqrt((f.x1**2).mean())),
]


@pytest.mark.parametrize(("statistic", "plainly"), STATISTICS)
def test_it_equals_its_definition(statistic, plainly):
    frame, size, count = panel(), 12, 5
    frame.loc[:399, "x1"] = np.nan
    found, whole, debiased, squares, complete = (
        hd.subsample_jackknife(statistic, frame, size=size, count=count, seed=4),
        [],
        [],
        [],
        0,
    )
    for k in range(count):
        candidates = frame.iloc[(CPU.draws.uniform(4, k * 2**32 + np.arange(200), 0, 4) * len(frame)).astype(int)]
        rows, complete = (
            candidates.dropna()[:size].reset_index(),
            complete + np.flatnonzero(candidates.x1.notna())[size - 1] + 1,
        )
        theta = np.atleast_1d(plainly(rows))
        moves = np.array([plainly(rows.drop(j)) - theta for j in range(size)])
        whole, debiased, squares = (
            [*whole, theta],
            [*debiased, theta - (size - 1) * moves.mean(axis=0)],
            [*squares, (moves**2).sum(axis=0)],
        )
    np.testing.assert_allclose(found.uncorrected, np.mean(whole, axis=0), rtol=1e-8)
    np.testing.assert_allclose(found.coef(), np.mean(debiased, axis=0), rtol=1e-8)
    np.testing.assert_allclose(
        found.se() ** 2, (1 / count + size / (600 * 60 / complete)) * np.mean(squares, axis=0), rtol=1e-8
    )


def test_every_format_and_scheduler_draws_the_same_rows(tmp_path, cluster, capsys, monkeypatch):
    frame = panel(rows=3000)
    hd.write_bin("y ~ 0 + x1 + x2", frame, tmp_path / "data.bin")
    wanted = hd.subsample_jackknife("y ~ x1", frame, size=20, count=300, seed=1)
    folders = [write_parts(frame, tmp_path / suffix, 4, suffix) for suffix in ("parquet", "csv")]
    monkeypatch.setattr("hdfe_dask.reduce.engine._MOST_TASK_BYTES", 1 << 24)
    for data, client in (
        (tmp_path / "data.bin", None),
        (tmp_path / "data.bin", cluster),
        (folders[0], cluster),
        (folders[0], None),
        (folders[1], None),
    ):
        found = hd.subsample_jackknife("y ~ x1", data, size=20, count=300, seed=1, client=client)
        np.testing.assert_allclose(found.tidy(), wanted.tidy(), rtol=1e-9)
    assert run(["subsample", "y ~ x1", folders[0], "--size", "20", "--count", "300", "--seed", "1", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["coefficients"][1]["uncorrected"] == pytest.approx(wanted.uncorrected.x1)


def test_only_row_groups_with_a_draw_are_read(tmp_path, monkeypatch):
    pd.DataFrame({"x": np.arange(70_000.0 * 30), "other": 0}).to_parquet(tmp_path / "x.parquet", row_group_size=70_000)
    reads, real = [], parquet.ParquetPart.read
    monkeypatch.setattr(
        parquet.ParquetPart, "read", lambda part, schema, limit: reads.append(schema.names) or real(part, schema, limit)
    )
    hd.subsample_jackknife("mean(x)", tmp_path / "x.parquet", size=2, count=2, seed=0)
    assert reads == [["x"]] * len(reads) and len(reads) <= 4


def test_debiasing_restores_the_coverage():
    """The paper has 50.8 and 95.4 here. benchmarks/ runs its whole table."""
    frame = pd.DataFrame(
        np.random.default_rng(0).multivariate_normal([0, 0], [[25, 10], [10, 5]], 2_000_000), columns=["x", "y"]
    )
    fits = [hd.subsample_jackknife("corr(x, y)", frame, size=50, count=1000, seed=seed) for seed in range(150)]
    covered = [
        [abs(value.iloc[0] - 0.8**0.5) < 1.96 * fit.se().iloc[0] for value in (fit.uncorrected, fit.coef())]
        for fit in fits
    ]
    uncorrected, debiased = np.mean(covered, axis=0)
    assert abs(uncorrected - 0.508) < 3 * 0.041 and abs(debiased - 0.954) < 3 * 0.018


@pytest.mark.parametrize(
    ("statistic", "size", "words"),
    [
        ("mean(x1)", 1, "size=1"),
        ("corr(x1, one)", 9, "not finite"),
        ("y ~ x1 + I(2 * x1)", 9, "not finite"),
        ("median(x1)", 9, "not known"),
        ("mean(nothing)", 9, "Hardly any row"),
        ("y ~ kind", 9, "categorical"),
        ("y ~ x1 | firm", 9, "fixed effects"),
        (hd.Statistic(["x1"], np.log), 3, "not finite"),
        (hd.Statistic(["x1"], lambda a, b: a), 9, "an argument for each"),
    ],
)
def test_bad_input(statistic, size, words):
    with pytest.raises(hd.HdfeError, match=words):
        hd.subsample_jackknife(statistic, panel().assign(one=0.1, nothing=np.nan), size=size, count=20, seed=0)


def test_a_function_that_could_take_the_means_either_way_is_refused():
    frame = pd.DataFrame({"x": np.arange(50.0), "y": np.arange(50.0) ** 2})
    with pytest.raises(hd.FormulaError, match="default arguments"):
        hd.subsample_jackknife(hd.Statistic(["x", "y"], lambda a, b=0: a - b), frame, size=10, count=5)
