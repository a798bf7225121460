import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import hdfe_dask as hd
from hdfe_dask.cpu import CPU, tables
from hdfe_dask.derived.view import View
from hdfe_dask.formula.model import Model
from hdfe_dask.formula.parse import parse_formula
from hdfe_dask.formula.scope import Scope
from hdfe_dask.partitioning import presorted, stock
from hdfe_dask.partitioning.dictionary import Dictionary
from hdfe_dask.partitioning.reading import on_each_sample
from hdfe_dask.partitioning.sketch import Sketch
from hdfe_dask.partitioning.stock import Reading
from hdfe_dask.reduce.runtime import Settings, start
from hdfe_dask.sources import open_source
from tests.support import oracle
from tests.support.data import panel, shard_rows, write_parts

FORMULA = "y ~ x1 + x2 | worker + firm"


@pytest.fixture(scope="module")
def large():
    return panel(rows=6000, workers=1200, firms=40)


@pytest.fixture(scope="module")
def by_firm(large):
    """The dense fit, which no order of the rows and no numbering of the keys changes."""
    return oracle.ols(large, "y", ["x1", "x2"], ["worker", "firm"], {"CRV1": "firm"})


def grouped_unsorted(frame):
    return frame.iloc[np.argsort(frame.worker.to_numpy() * 31 % 1009 + frame.worker.to_numpy() / 1e10, kind="stable")]


@pytest.mark.parametrize(
    ("formula", "arrange", "shuffled"),
    [
        ("y ~ x1", lambda f: f, False),
        ("y ~ x1 | firm + year", lambda f: f, False),
        (FORMULA, lambda f: f.sort_values("worker"), False),
        (FORMULA, grouped_unsorted, False),
        (FORMULA, lambda f: f.sort_values("worker").astype({"worker": str}), False),
        (FORMULA, lambda f: f.sort_values("year"), True),
    ],
)
@pytest.mark.parametrize("cluster_by", ["worker", "cohort", "worker + year"])
def test_rows_are_shuffled_only_when_they_must_be(large, tmp_path, formula, arrange, shuffled, cluster_by):
    with shard_rows(500):
        fit = hd.feols(formula, write_parts(arrange(large), tmp_path, 7), {"CRV1": cluster_by})
    assert fit.run.shuffled is shuffled
    assert fit.run.shards > 10
    oracle.assert_same(fit, hd.feols(formula, large, {"CRV1": cluster_by}))


def test_a_wrong_guess_that_rows_are_grouped_costs_no_accuracy(large, monkeypatch):
    expected = hd.feols(FORMULA, large, {"CRV1": "worker"})
    monkeypatch.setattr(Sketch, "straddles_at_most", lambda *_: True)
    with shard_rows(2000):
        oracle.assert_same(hd.feols(FORMULA, large, {"CRV1": "worker"}), expected)


@pytest.mark.parametrize("shards", [129, 257])
def test_many_shards_some_empty(shards):
    frame = panel(rows=shards * 6, workers=600)
    frame.loc[:59, "y"] = np.nan
    with shard_rows(6):
        fit = hd.feols(FORMULA, frame, {"CRV1": "firm"}, fixef_rm="none")
    oracle.assert_agrees(
        fit, oracle.ols(frame, "y", ["x1", "x2"], ["worker", "firm"], {"CRV1": "firm"}, singletons=False)
    )


def test_a_level_with_a_third_of_the_rows_is_split(large):
    frame = large.assign(worker=large.worker.mask(large.index % 3 == 0, 5))
    with shard_rows(300):
        with start(Settings()) as runtime:
            rows = View(open_source(frame), Scope()), Model((parse_formula(FORMULA),)), Reading(), False
            (sizes,) = on_each_sample(runtime, *rows, lambda panel: panel.sizes)
        fit = hd.feols(FORMULA, frame, {"CRV1": "worker + firm"})
    assert max(sizes) < 450
    oracle.assert_same(fit, hd.feols(FORMULA, frame, {"CRV1": "worker + firm"}))


@pytest.mark.parametrize("vcov", [{"CRV1": "worker"}, {"CRV1": "firm + kind + cohort"}])
def test_tasks_with_very_little_memory(large, monkeypatch, vcov):
    """Groups outgrow a tile, and cluster scores are exchanged by key instead of merged in one place."""
    frame, formula = grouped_unsorted(large.assign(worker=large.worker % 700)), f"{FORMULA} + year"
    expected = hd.feols(formula, frame, vcov, weights="w")
    monkeypatch.setattr("hdfe_dask.reduce.engine._MOST_TASK_BYTES", 2500)
    with shard_rows(1500):
        oracle.assert_same(hd.feols(formula, frame, vcov, weights="w"), expected)


@pytest.mark.parametrize("rows", [50, 10_000])
def test_a_chain_of_singletons_unravels_across_shards(large, rows):
    links = np.arange(61)
    chain = large.head(61).assign(worker=links // 2, firm=1000 + (links + 1) // 2)
    chain.loc[60, "firm"] = 0
    frame = pd.concat([large.head(2000), chain]).sample(frac=1, random_state=0)
    with shard_rows(rows):
        fit = hd.feols(FORMULA, frame)
    assert fit.nobs == len(oracle.without_singletons(large.head(2000), ["worker", "firm"]))


def test_an_effect_nested_within_each_shard_but_not_across_them(frame):
    frame = frame.sort_values("year").assign(half=np.arange(600) // 300)
    with shard_rows(100):
        fit = hd.feols("y ~ x1 + x2 | firm", frame, {"CRV1": "half"})
    oracle.assert_agrees(fit, oracle.ols(frame, "y", ["x1", "x2"], ["firm"], {"CRV1": "half"}))


def test_equal_hashes_merge_no_keys(large, monkeypatch):
    frame, true_hash = large.astype({"worker": str, "firm": str}), tables.hash
    expected = hd.feols(FORMULA, frame, {"CRV1": "firm"})
    weak = np.uint64(0xF00000001F000000)
    monkeypatch.setattr(
        tables, "hash", lambda table, seed=0: true_hash(table, seed) if seed else true_hash(table) & weak
    )
    with shard_rows(1000):
        oracle.assert_same(hd.feols(FORMULA, frame, {"CRV1": "firm"}), expected)


def test_levels_are_numbered_by_value():
    dictionary, levels = Dictionary.of(pa.table({"k": [30, 10, 20, 40]}))
    numbers, place = dictionary.look_up(CPU, pa.table({"k": [40, 10, 30]}))
    assert (levels["k"].to_pylist(), numbers.tolist(), place.tolist()) == ([10, 20, 30, 40], [0, 2, 3], [2, 0, 1])


@pytest.mark.parametrize("levels", [1, 2047, 300_000])
def test_a_sketch_counts_levels(levels):
    hashes = tables.hash(pa.table({"k": np.arange(2 * levels) % levels}))
    sketch = Sketch.merge([Sketch.of(CPU, part) for part in np.array_split(hashes, 3)])
    assert sketch.levels == pytest.approx(levels, rel=0.07 if levels > 2048 else 0)


@pytest.mark.xdist_group("footers")
@pytest.mark.parametrize(
    ("order", "is_surveyed"), [(["worker"], False), (["firm", "worker"], True), (["block", "half", "worker"], True)]
)
def test_footers_that_show_sorted_rows_spare_the_survey(large, by_firm, order, is_surveyed, tmp_path, monkeypatch):
    monkeypatch.setattr(presorted, "LEAST_ROWS", 0)
    monkeypatch.setattr(presorted, "FEW_LEVELS", 5)
    surveys, real = [], stock.survey
    monkeypatch.setattr(stock, "survey", lambda *given: surveys.append(1) or real(*given))
    frame = large.dropna().assign(worker=lambda f: pd.factorize(f.worker)[0], firm=lambda f: pd.factorize(f.firm)[0])
    frame = frame.assign(block=frame.worker // 700, half=np.arange(len(frame)) % 2).sort_values(order)
    for block, rows in frame.groupby("block") if "block" in order else [(0, frame)]:
        rows.to_parquet(tmp_path / f"{block}.parquet", row_group_size=10**6 if "block" in order else 1000)
    with shard_rows(1500):
        fit = hd.feols(FORMULA, tmp_path, {"CRV1": "firm"})
    assert (bool(surveys), fit.run.shuffled) == (is_surveyed, is_surveyed)
    oracle.assert_agrees(fit, by_firm)
