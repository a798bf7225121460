"""Jobs on real scheduler and worker processes."""

import gc
import json
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest

import hdfe_dask as hd
from hdfe_dask.cli import run
from hdfe_dask.cpu.precompile import precompile
from tests.support.data import shard_rows, staggered
from tests.support.processes import hdfe, until

FORMULA, VCOV = "y ~ x1 + x2 | worker + firm", {"CRV1": "firm"}
pytestmark = pytest.mark.xdist_group("jobs")


def is_idle(client):
    tasks = client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))
    held = client.run(lambda dask_worker: len(dask_worker.data) + len(dask_worker.state.long_running))
    return not tasks and not any(held.values())


def test_a_job_outlives_its_client(machines, client, folder, tmp_path, capsys):
    where = ["--scheduler", machines.address]
    flags = ["--family", "poisson", "--cluster", "firm", "--partial-effects", "average", "--output", "fit.json", *where]
    sent = hdfe("submit", "fit", FORMULA, folder, *flags, cwd=tmp_path)
    assert sent.returncode == 0, sent.stderr
    job_id, wanted = sent.stdout.strip(), hd.fepois(FORMULA, folder, VCOV)
    assert run(["result", job_id, "--json", *where]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert [row["std_error"] for row in printed["coefficients"]] == pytest.approx(list(wanted.se()), rel=1e-8)
    assert printed["run"]["workers"] == 2 and printed["run"]["shuffled"] and printed["partial_effects"]
    np.testing.assert_allclose(hd.load(tmp_path / "fit.json").tidy(), wanted.tidy(), rtol=1e-7)
    assert run(["jobs", *where]) == run(["status", job_id, *where]) == 0
    assert capsys.readouterr().out.count(f"{job_id}  finished") == 2
    until(lambda: is_idle(client))
    assert run(["cancel", job_id, "--forget", *where]) == 0
    assert run(["status", job_id, *where]) == 2
    assert "has no job" in capsys.readouterr().err


def test_every_estimator_and_several_at_once(client, folder, monkeypatch):
    monkeypatch.chdir(Path(folder).parent)
    calls = [
        (hd.feols, (FORMULA, "panel", VCOV), {}),
        (hd.clogit, ("I(y > 0) ~ x1 | worker", "panel"), {}),
        (hd.best_subset, ("y ~ x1 + x2 + kind", "panel"), {"seed": 1}),
        (hd.subsample_jackknife, ("sd(x1)", "panel"), {"size": 9, "count": 9, "seed": 1}),
        (hd.variance_components, (FORMULA, "panel"), {"method": "random", "draws": 20, "seed": 1}),
        (hd.event_study, (staggered(), "y", "unit", "year", "cohort"), {"estimator": "did2s"}),
        (hd.event_study, (staggered(), "y", "unit", "year", "cohort"), {"estimator": "saturated"}),
        (hd.monte_carlo, (hd.ClusterDesign(5),), {"reps": 99, "seed": 1}),
        (hd.feols(FORMULA, folder, VCOV).wildboottest, ("x1", 99), {"seed": 1}),
    ]
    jobs = [hd.submit(function, *arguments, client=client, **keywords) for function, arguments, keywords in calls]
    for job, (function, arguments, keywords) in zip(jobs, calls, strict=True):
        found, wanted = hd.job(job.id, client=client).result(120), function(*arguments, **keywords)
        np.testing.assert_allclose(*(each.tidy().select_dtypes("number") for each in (found, wanted)), rtol=1e-6)
    assert set(hd.jobs(client=client).loc[[job.id for job in jobs]].state) == {"finished"}
    with shard_rows(2500), ThreadPoolExecutor(2) as pool:
        first, second = pool.map(lambda _: hd.feols(FORMULA, folder, VCOV, client=client), range(2))
    np.testing.assert_array_equal(first.tidy(), second.tidy())
    until(lambda: is_idle(client))


def test_errors_and_cancelling_leave_nothing(client, folder):
    failed = hd.submit(hd.feglm, FORMULA, folder, "logit", client=client)
    with pytest.raises(hd.DataError, match="must lie between 0 and 1"):
        failed.result()
    assert "must lie between 0 and 1" in failed.status().error

    def endless():
        while True:
            hd.fepois(FORMULA, folder)

    job, events = hd.submit(endless, client=client), []
    until(lambda: job.status().stage == "maximise")
    with pytest.raises(TimeoutError):
        job.result(0.5, progress=events.append)
    assert events and job.status().state == "running"
    job.cancel()
    until(lambda: is_idle(client), 20)
    with pytest.raises(hd.DeviceError, match="cancelled"):
        job.result()


@pytest.mark.parametrize(
    ("arguments", "keywords", "words"),
    [
        ((FORMULA, "/no/such/folder"), {}, "worker .* cannot do this job"),
        ((FORMULA, threading.Lock()), {}, "cannot be sent"),
        ((FORMULA,), {}, "missing a required argument"),
        ((FORMULA, "."), {"output": "out.csv"}, "names a data file"),
    ],
)
def test_bad_jobs_are_refused_at_once(client, arguments, keywords, words):
    start = time.monotonic()
    with pytest.raises(hd.HdfeError, match=words):
        hd.submit(hd.feols, *arguments, client=client, **keywords)
    assert time.monotonic() - start < 10


def test_many_fits_leave_the_workers_memory_flat(client, folder):
    def held():
        """What Python, NumPy and Arrow have allocated. The resident size moves by megabytes without any leak."""
        until(lambda: is_idle(client))
        client.run(gc.collect)
        return sum(client.run(lambda: tracemalloc.get_traced_memory()[0] + pa.total_allocated_bytes()).values())

    def fits(count):
        for at in range(count):
            with shard_rows(12_000 if at % 5 else 6000):
                hd.feols("y ~ x1 + x2 + w | " + ("year" if at % 10 else "worker"), folder, client=client)

    client.run(precompile, only_usual=True)  # a worker would otherwise load a kernel when it first gets such a task
    fits(6)
    client.run(lambda: tracemalloc.start())
    before = held()
    fits(20)
    growth = held() - before
    client.run(lambda: tracemalloc.stop())
    # Each fit's rows take 0.5 MB.
    assert growth < 3e6
