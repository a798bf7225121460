"""The Monte Carlo against plain NumPy on the same samples."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hdfe_dask as hd
from hdfe_dask.cli import run
from hdfe_dask.cpu import simulation


def normals(seed, replication, column, count):
    out = np.empty(-(-count // 4) * 4)
    simulation.normals(seed, replication, column, out)
    return out[:count]


def sample(design, seed, replication):
    g = np.repeat(np.arange(design.clusters), design.size)

    def column(number, share):
        drawn = normals(seed, replication, number, len(g) + design.clusters)
        return np.sqrt(2 - 2 * share) * drawn[: len(g)] + np.sqrt(2 * share) * drawn[len(g) + g]

    x = {f"x{j}": column(j, design.x_share) for j in range(1, design.regressors + 1)}
    x["x1"] = 1.0 * (g < design.treated) if design.treated else x["x1"]
    y = column(len(x) + 1, design.error_share) * np.sqrt(1 + design.heteroskedasticity * x["x1"] ** 2)
    return pd.DataFrame({"g": g, "y": y + design.effect * x["x1"], **x})


@pytest.mark.parametrize(
    "design",
    [
        hd.ClusterDesign(6),
        hd.ClusterDesign(5, [3, 40, 9, 17, 8], 3, x_share=0.2, error_share=0.7, heteroskedasticity=2, effect=0.4),
        hd.ClusterDesign(7, 5, 2, treated=3),
    ],
)
def test_every_rate_equals_that_of_fits_of_the_same_samples(design):
    pvalues = []
    for replication in range(12):
        frame = sample(design, 3, replication)
        fit = hd.feols(f"y ~ {' + '.join(frame.filter(like='x'))}", frame, {"CRV1": "g"})
        wild = fit.wildboottest("x1").pvalue
        pvalues.append([*(fit.with_vcov(v).pvalue().x1 for v in ("iid", "hetero", {"CRV1": "g"}, {"CRV3": "g"})), wild])
    for alpha in (0.05, 0.2, 0.35, 0.6):
        found = hd.monte_carlo(design, reps=12, bootstrap_reps=999, seed=3, alpha=alpha)
        np.testing.assert_array_equal(found.rejection, (np.array(pvalues) < alpha).mean(axis=0))


def test_the_normals_are_normal_and_independent():
    columns = np.array([normals(1, *counter, 100_000) for counter in itertools.product(range(2), range(1, 3))]).reshape(
        16, -1
    )
    assert stats.kstest(columns.ravel(), "norm").pvalue > 0.01
    for power in (1, 2):
        assert np.abs(np.corrcoef(columns**power) - np.eye(16)).max() < 4 / np.sqrt(25_000)


def test_the_known_rates_with_ten_clusters():
    found = hd.monte_carlo(hd.ClusterDesign(10), reps=20_000, bootstrap_reps=399, seed=1)
    assert found.rejection[["iid", "CRV1", "wild"]].tolist() == pytest.approx([0.50, 0.09, 0.06], abs=0.012)
    assert found.tidy()["Std. Error"].iid == pytest.approx(0.0035, abs=1e-4)
    assert found.plot().axes


def test_the_same_on_a_cluster_and_from_the_command(cluster, capsys):
    here = hd.monte_carlo(hd.ClusterDesign(12, 8, treated=1), reps=500, bootstrap_reps=99, weights_type="webb")
    there = hd.monte_carlo(
        here.design, reps=500, bootstrap_reps=99, weights_type="webb", seed=here.seed, client=cluster
    )
    pd.testing.assert_frame_equal(here.tidy(), there.tidy())
    assert np.isnan(here.rejection.CRV3) and "CRV3 does not exist" in str(here)
    assert run(f"simulate --clusters 12 --size 8 --treated 1 --reps 500 --seed {here.seed} --json".split()) == 0
    assert json.loads(capsys.readouterr().out)["rates"][0]["rejection"] == here.rejection.iid


@pytest.mark.parametrize(
    "options",
    [{"clusters": 1}, {"size": [1, 2]}, {"size": 0}, {"treated": 5}, {"x_share": 2}, {"size": 1, "regressors": 4}],
)
def test_bad_designs(options):
    with pytest.raises(hd.FormulaError):
        hd.ClusterDesign(**{"clusters": 5} | options)
