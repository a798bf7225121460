"""Workers that die, clusters that are lost, and clusters that were never right."""

import os
import shutil
import ssl
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, Security

import hdfe_dask as hd
from hdfe_dask.reduce import connection
from tests.support.data import shard_rows
from tests.support.likelihoods import outcomes
from tests.support.processes import ROOT, Machines, hdfe, until

FORMULA, VCOV = "y ~ x1 + x2 | worker + firm", {"CRV1": "firm"}
pytestmark = pytest.mark.xdist_group("failures")


def names(client):
    return {at: worker["name"] for at, worker in client.scheduler_info(n_workers=-1)["workers"].items()}


@pytest.mark.parametrize("in_stages", [False, True])
def test_a_worker_is_killed_at_each_stage_and_another_joins(machines, client, folder, in_stages, monkeypatch):
    rng, waiting = np.random.default_rng(0), ["scan", "shuffle", "index", "start", "maximise", "variance"]
    if in_stages:
        monkeypatch.setattr("hdfe_dask.reduce.post._MOST_PAIRS", 0)
        waiting = ["shuffle", "start"]
    with shard_rows(4000):
        wanted = hd.fepois(FORMULA, folder, VCOV, client=client)

        def strike(event):
            if waiting and event.stage == waiting[0] and event.fraction > 0:
                del waiting[0]
                client.wait_for_workers(2, timeout=60)
                machines.fork_worker()
                machines.kill(victim := rng.choice(sorted(names(client).values())))
                until(lambda: victim not in names(client).values())

        found = hd.fepois(FORMULA, folder, VCOV, client=client, progress=strike)
    assert not waiting
    np.testing.assert_array_equal(found.tidy(), wanted.tidy())


def test_the_driver_is_killed_and_then_every_worker(machines, client, folder, tmp_path):
    client.wait_for_workers(2, timeout=60)
    job = hd.submit(hd.fepois, FORMULA, folder, VCOV, checkpoint=tmp_path / "kept.npz", client=client)
    until((tmp_path / "kept.npz").exists)
    machines.kill(names(client)[job._records.progress["driver"]])
    fit, wanted = job.result(60), hd.fepois(FORMULA, folder, VCOV)
    assert job.status().attempt == 2 and fit.run.iterations < wanted.run.iterations
    np.testing.assert_allclose(fit.tidy(), wanted.tidy(), rtol=1e-6)
    for name in names(client).values():
        machines.kill(name)
    assert str(hd.job(job.id, client=machines.address).result()) == str(fit)
    name = machines.fork_worker()
    until(lambda: list(names(client).values()) == [name])
    job = hd.submit(lambda: time.sleep(600), client=client)
    machines.kill(name)
    until(lambda: job.status().stalled)
    with pytest.warns(UserWarning, match="no workers"), pytest.raises(TimeoutError):
        job.result(0.3)
    job.forget()
    machines.fork_worker(), machines.fork_worker()


def test_a_driver_whose_worker_retires_goes_on_and_one_that_kills_its_workers_fails(machines, client, tmp_path):
    def waits():
        while not (tmp_path / "go").exists():
            hd.monte_carlo(hd.ClusterDesign(4), reps=9)
        return 7

    client.wait_for_workers(2, timeout=60)
    job = hd.submit(waits, client=machines.address)
    client.retire_workers([until(lambda: job._records.progress.get("driver"))], close_workers=True)
    until(lambda: job.status().attempt == 2)
    (tmp_path / "go").touch()
    assert job.result(60) == 7
    client.run_on_scheduler(lambda dask_scheduler: setattr(dask_scheduler, "allowed_failures", 0))
    with pytest.raises(hd.DeviceError, match="driver ended without a result"):
        hd.submit(os._exit, 1, client=machines.address).result(60)


@pytest.mark.parametrize(
    "fit",
    [
        lambda frame, **options: hd.feglm("y ~ x1 + kind", frame, "probit", **options),
        lambda frame, **options: hd.feglm("y ~ x1 | worker + firm", frame, "logit", **options),
        lambda frame, **options: hd.clogit("y ~ x1 | worker", frame, **options),
    ],
)
@pytest.mark.parametrize("rows", [None, 700])
def test_a_fit_resumes_from_its_checkpoint(fit, rows, tmp_path):
    frame, path = outcomes("logit", rows=3000, workers=600).sort_values("worker"), tmp_path / "kept.npz"

    def lose(event):
        if event.iteration == 3:
            raise ConnectionError

    with pytest.raises(ConnectionError):
        fit(frame, checkpoint=path, progress=lose)
    with pytest.raises(hd.DataError, match="not a checkpoint of this model"):
        hd.fepois("y ~ x2", frame, checkpoint=path)
    with shard_rows(rows):
        resumed, wanted = fit(frame, checkpoint=path), fit(frame)
    np.testing.assert_allclose(resumed.tidy(), wanted.tidy(), rtol=1e-6)
    assert dict(resumed.stats) == pytest.approx(dict(wanted.stats), nan_ok=True)
    assert resumed.run.deviances[-min(len(resumed.run.deviances), 2)] <= wanted.run.deviances[1] and not path.exists()


def test_a_checkpoint_of_the_first_format_opens(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "data" / "checkpoint-v1.npz", tmp_path)
    fits = [hd.feglm("y ~ x1 | firm", outcomes("logit"), "logit", checkpoint=own) for own in (path, None)]
    assert fits[0].run.iterations < fits[1].run.iterations
    np.testing.assert_allclose(fits[0].tidy(), fits[1].tidy(), rtol=1e-6)


def test_a_cluster_that_cannot_work_says_why(tmp_path, folder, monkeypatch):
    monkeypatch.setattr(connection, "_WORKER_WAIT_SECONDS", 0.2)
    with Machines(tmp_path) as machines, Client(machines.address, timeout=60, set_as_default=False) as client:
        with pytest.raises(hd.DeviceError, match="no workers"):
            hd.submit(hd.feols, FORMULA, folder, client=client)
        for text, words in (("raise ImportError('absent')", "cannot import hdfe-dask"), ("", "has hdfe-dask 0.0.1")):
            (package := tmp_path / f"site-{len(text)}" / "hdfe_dask").mkdir(parents=True)
            (package / "__init__.py").write_text(text)
            (package / "version.py").write_text("__version__ = '0.0.1'")
            name = machines.add_worker(PYTHONPATH=str(package.parent))
            until(lambda name=name: list(names(client).values()) == [name])
            with pytest.raises(hd.DeviceError, match=words):
                hd.feols(FORMULA, folder, client=client)
            machines.kill(name)


@pytest.mark.skipif(not shutil.which("openssl"), reason="needs openssl")
def test_with_tls_a_client_needs_a_certificate(tmp_path, folder):
    for name in ("keys", "others"):
        subprocess.run([ROOT / "deploy" / "certificates.sh", tmp_path / name], check=True)

    def files(name):
        return {
            "tls_ca_file": str(tmp_path / "keys" / "ca.pem"),
            "tls_client_cert": str(tmp_path / name / "client.pem"),
            "tls_client_key": str(tmp_path / name / "client.key"),
        }

    assert (tmp_path / "keys" / "client.key").stat().st_mode & 0o077 == 0
    with Machines(tmp_path, HDFE_CERTIFICATES=str(tmp_path / "keys")) as machines:
        machines.add_worker()
        with Client(machines.address, security=Security(**files("keys")), timeout=60, set_as_default=False) as client:
            client.wait_for_workers(1, timeout=60)
            flags = [
                f"--{name.replace('_client', '').replace('_', '-')}={path}" for name, path in files("keys").items()
            ]
            sent = hdfe("submit", FORMULA, folder, "--scheduler", machines.address, *flags)
            fit = hd.job(sent.stdout.strip(), client=client).result(120)
        np.testing.assert_allclose(fit.tidy(), hd.feols(FORMULA, folder).tidy(), rtol=1e-7)
        anonymous = ssl.create_default_context(cafile=files("keys")["tls_ca_file"])
        anonymous.check_hostname = False
        without = type("Anonymous", (Security,), {"get_connection_args": lambda *_: {"ssl_context": anonymous}})()
        for address, security in (
            (machines.address, without),
            (machines.address, Security(**files("others"))),
            (machines.address.replace("tls", "tcp"), None),
        ):
            with pytest.raises(OSError):
                Client(address, security=security, timeout=1, set_as_default=False)
        refused = hdfe("jobs", "--scheduler", machines.address, flags[0])
        assert (refused.returncode, "certificate" in refused.stderr) == (4, True)
