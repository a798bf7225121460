"""What passes between the host and the pretended GPU while Newton's method runs."""

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster

import hdfe_dask as hd
from hdfe_dask.absorb import schur
from hdfe_dask.gpu import CUDA
from hdfe_dask.reduce import devices
from hdfe_dask.reduce.device_store import DeviceStore
from hdfe_dask.reduce.runtime import Settings, start
from hdfe_dask.sources.base import shard_rows as chosen_rows
from tests.support.data import panel, shard_rows
from tests.support.likelihoods import outcomes

REGRESSORS = " + ".join(f"z{at}" for at in range(10))


def counts(rows, workers, firms):
    frame = outcomes("gamma", rows=rows, workers=workers, firms=firms).sort_values("worker")
    return frame.assign(**{f"z{at}": np.random.default_rng(at).normal(size=rows) for at in range(10)})


def steps_of(device, fit):
    """The sizes of the transfers in each step after the first."""
    steps = []

    def note(event):
        if event.stage == "maximise" and event.iteration and event.iteration > len(steps):
            steps.append(device.uploads + device.downloads)
            device.uploads, device.downloads = [], []

    found = fit(device="cuda", progress=note)
    np.testing.assert_allclose(found.tidy().iloc[:, :2], fit(device="cpu").tidy().iloc[:, :2], rtol=1e-6)
    assert len(steps) > 2
    return found, steps[1:]


@pytest.fixture(params=["threads", "worker"])
def client(request):
    """A worker in this process has the same pretended GPU, whose transfers can then be counted."""
    if request.param == "threads":
        yield None
        return
    options = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as started, Client(started, set_as_default=False) as own:
        yield own


@pytest.mark.parametrize("method", ["direct", "sparse", "two-level", "implicit"])
def test_a_step_moves_nothing_of_the_size_of_rows_or_levels(ready, monkeypatch, client, method):
    monkeypatch.setattr("hdfe_dask.reduce.home._FEW_LEVELS", 100)
    monkeypatch.setattr("hdfe_dask.absorb.preconditioners.DENSE_LEVELS", 1500 * (method == "direct"))
    if method == "implicit":
        monkeypatch.setattr(schur, "form", lambda *_: None)
    if method == "two-level":
        monkeypatch.setattr("hdfe_dask.absorb.iteration._forecast", lambda path, _: 50.0 * (len(path) > 2))
    frame = counts(2400, 300, 200)
    with shard_rows(1300):
        fit, steps = steps_of(
            ready, lambda **where: hd.fepois("y ~ x1 | worker + firm + year", frame, client=client, **where)
        )
    assert fit.run.solver == method
    assert max(map(max, steps)) < 200


def test_a_conditional_logit_plans_on_the_device(ready):
    frame = outcomes("logit", rows=2400, workers=300)
    assert max(map(max, steps_of(ready, lambda **where: hd.clogit("y ~ x1 + x2 | worker", frame, **where))[1])) < 200


def test_only_what_does_not_fit_is_streamed(ready, monkeypatch, client):
    frame, held, real = counts(6000, 600, 14), [], DeviceStore.put_many

    def noted(store, entries):
        held.append(store.on_device)
        return real(store, entries)

    def fit(**where):
        return hd.fepois(f"y ~ {REGRESSORS} | worker + firm", frame, client=client, **where)

    monkeypatch.setattr(DeviceStore, "put_many", noted)
    monkeypatch.setattr("hdfe_dask.reduce.home._FEW_LEVELS", 0)
    with shard_rows(300):
        fit(
            device="cuda", progress=lambda event: event.stage == "sample" and event.finished and held.append(-max(held))
        )
        data = -min(held)
        monkeypatch.setattr(devices.Device, "resident", int(0.8 * data))
        steps = steps_of(ready, fit)[1]
    assert data > 8 * 11 * len(frame)
    # Results of size K × K would count for something beside shards this small.
    assert 0.1 * data < max(sum(size for size in step if size > 8 * 11 * 11) for step in steps) <= 0.3 * data


def test_no_array_is_freed_while_another_stream_reads_it(ready):
    frame = panel(rows=6000, workers=1500)
    with dask.config.set({"num_workers": 2}), shard_rows(750):
        run = hd.feols("y ~ x1 | worker + firm", frame, {"CRV1": "cohort"}, device="cuda").run
    assert (run.shuffled, run.threads, ready.races) == (True, 2, [])


def test_shards_grow_with_the_device(ready, monkeypatch):
    monkeypatch.setattr("hdfe_dask.reduce.memory.free", lambda: 1 << 40)
    sizes = []
    for room in (16 << 30, 80 << 30):
        monkeypatch.setattr("hdfe_dask.reduce.runtime.choose_device", lambda *_, room=room: devices.Device(CUDA, room))
        with dask.config.set({"num_workers": 2}), start(Settings(device="cuda")) as runtime:
            sizes.append(100 * chosen_rows(runtime.engine, 10**10, 100) / room)
    np.testing.assert_allclose(sizes, 1 / 48, rtol=1e-3)
