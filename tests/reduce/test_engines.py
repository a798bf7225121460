import errno
import operator
import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import numpy as np
import pytest

import hdfe_dask as hd
from hdfe_dask.reduce import memory
from hdfe_dask.reduce.runtime import Settings, start
from tests.support.data import panel, shard_rows, write_parts
from tests.support.oracle import assert_same

FORMULA = "y ~ x1 + x2 | worker + firm"


@pytest.fixture(scope="module")
def large():
    return panel(rows=4000, workers=900)


@pytest.fixture(params=["threads", "spilling", "cluster"])
def engine(request):
    client = request.getfixturevalue("cluster") if request.param == "cluster" else None
    with start(Settings(client, memory_limit="1MB" if request.param == "spilling" else None)) as runtime:
        yield runtime.engine


def eventually(condition):
    for _ in range(300):
        if condition():
            return True
        time.sleep(0.1)
    return False


def test_the_tree_has_a_fixed_shape(engine):
    assert engine.reduce("shape", operator.neg, engine.hold(range(6)), merge=tuple) == ((0, -1, -2, -3), (-4, -5))


@pytest.mark.parametrize("count", [1, 7, 23])
@pytest.mark.parametrize("most_pairs", [0, 4096])
def test_an_exchange_delivers_in_order(engine, count, most_pairs, monkeypatch):
    monkeypatch.setattr("hdfe_dask.reduce.post._MOST_PAIRS", most_pairs)

    def split(item):
        for batch in range(2):
            yield [(to, np.array([item, batch, to])) for to in range(0, count, 2)]

    engine.expect(0)
    light, heavy = engine.exchange(
        "mail",
        split,
        lambda parcels: (len(parcels), np.array(parcels)),
        count,
        engine.hold(range(items := 3 + count // 20 * 16)),
    )
    assert engine.fetch(light) == [2 * items] * len(range(0, count, 2))
    expected = [[[item, batch, to] for item in range(items) for batch in range(2)] for to in range(0, count, 2)]
    assert np.array_equal(engine.fetch(heavy), expected)


def test_releasing_twice_spares_what_else_is_held(engine):
    gone, kept = (engine.transform("make", np.arange, engine.hold([3])) for _ in range(2))
    engine.release(gone, gone)
    assert engine.fetch(kept)[0].tolist() == [0, 1, 2]


def test_scratch_files_exist_during_a_fit_and_not_after(large, scratch):
    seen = []
    hd.feols(FORMULA, large, memory_limit="1MB", progress=lambda _: seen.extend(scratch.rglob("value-*")))
    assert seen
    assert not list(scratch.iterdir())


@pytest.mark.parametrize("stage", ["shuffle", "absorb"])
def test_an_interrupt_leaves_no_scratch_files(large, scratch, stage):
    def interrupt(event):
        if event.stage == stage and event.fraction > 0:
            raise KeyboardInterrupt

    with shard_rows(200), pytest.raises(KeyboardInterrupt):
        hd.feols(FORMULA, large, memory_limit="1MB", progress=interrupt)
    assert not list(scratch.iterdir())


def test_a_full_scratch_disk(large, scratch, monkeypatch):
    true_open, opened = Path.open, []

    def filling(path, mode="r", *arguments, **options):
        opened.append(mode)
        if mode == "ab" and opened.count("ab") > 5:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return true_open(path, mode, *arguments, **options)

    monkeypatch.setattr(Path, "open", filling)
    with shard_rows(200), pytest.raises(hd.DeviceError, match=r"scratch folder.*No space left.*temporary-directory"):
        hd.feols(FORMULA, large, memory_limit="1MB")
    assert not list(scratch.iterdir())


def test_free_memory_respects_an_enclosing_cgroup(tmp_path):
    (tmp_path / "job" / "step").mkdir(parents=True)
    (tmp_path / "membership").write_text("0::/job/step\n")
    for folder, limit in (("job", "5000"), ("job/step", "max")):
        for name, text in {"max": limit, "current": "3000", "stat": "anon 1\ninactive_file 500\n"}.items():
            (tmp_path / folder / f"memory.{name}").write_text(text)
    assert memory.free(tmp_path, tmp_path / "membership") == 2500


def test_defaults_come_from_dask_config(frame):
    with dask.config.set({"hdfe.precision": "float32", "hdfe.memory-limit": "1MB"}):
        run = hd.feols(FORMULA, frame).run
    assert run.precision == "float32"
    assert run.spilled_bytes > 0


def test_fits_in_several_threads_at_once(large):
    with ThreadPoolExecutor(3) as pool:
        fits = list(pool.map(lambda _: hd.feols(FORMULA, large), range(3)))
    assert all(fit.tidy().equals(fits[0].tidy()) for fit in fits)


def test_progress_reports_every_stage(large):
    events = []
    with shard_rows(500):
        fit = hd.feols(FORMULA, large, "hetero", progress=events.append)
    stages = ["scan", "shuffle", "index", "sample", "absorb", "solve", "variance"]
    assert [event.stage for event in events if event.finished] == list(fit.run.seconds) == stages
    assert all(
        any(0 < event.fraction < 1 for event in events if event.stage == stage) for stage in set(stages) - {"solve"}
    )


class TestCluster:
    def test_the_current_client_and_an_address_are_used(self, cluster, frame):
        with cluster.as_current():
            assert hd.feols(FORMULA, frame).run.scheduler == "distributed"
        assert hd.feols(FORMULA, frame, client=cluster.scheduler.address).run.workers == 2

    def test_nothing_stays_on_the_workers(self, cluster, large):
        with shard_rows(500):
            hd.feols(FORMULA, large, client=cluster)
            with pytest.raises(hd.DataError, match="cannot be negative"):
                hd.feols(FORMULA, large, weights="x1", client=cluster)
        assert eventually(lambda: not any(cluster.has_what().values()))

    @pytest.mark.parametrize("stage", ["shuffle", "absorb", "variance"])
    def test_a_lost_worker_costs_only_time(self, cluster, large, tmp_path, stage):
        victims = [min(cluster.run(os.getpid).values())]

        def kill(event):
            if victims and event.stage == stage and event.fraction > 0:
                os.kill(victims.pop(), signal.SIGKILL)

        with shard_rows(400):
            fit = hd.feols(FORMULA, large, {"CRV1": "firm"}, client=cluster, progress=kill)
            assert not victims
            assert_same(fit, hd.feols(FORMULA, large, {"CRV1": "firm"}), rtol=1e-14)
        cluster.wait_for_workers(2, timeout=60)

    def test_the_tasks_do_not_grow_with_the_shards(self, cluster, large):
        counts = [cluster.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)]
        for rows in (200, 50):
            with shard_rows(rows):
                fit = hd.feols(FORMULA, large, {"CRV1": "firm"}, client=cluster)
            counts.append(cluster.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks))
        assert fit.run.shards == 80
        assert counts[2] - counts[1] <= 1.25 * (counts[1] - counts[0])
        assert_same(fit, hd.feols(FORMULA, large, {"CRV1": "firm"}))

    def test_files_are_read_by_the_workers(self, cluster, large, tmp_path):
        folder = write_parts(large.sort_values("worker"), tmp_path, 2, row_group_size=900)
        with shard_rows(400):
            assert_same(hd.feols(FORMULA, folder, client=cluster), hd.feols(FORMULA, large))
