"""The deployment files and the wrappers: run where that is possible here, and otherwise validated."""

import json
import shutil
import subprocess
import urllib.request

import dask
import jsonschema
import pytest
import yaml
from distributed import LocalCluster

from hdfe_dask.cli import run
from tests.support.data import instrumented, write_parts
from tests.support.processes import BIN, ENVIRONMENT, ROOT

DEPLOY = ROOT / "deploy"


def needs(program):
    return pytest.mark.skipif(not shutil.which(program, path=ENVIRONMENT["PATH"]), reason=f"needs {program}")


@needs("shellcheck")
def test_the_scripts_pass_shellcheck():
    done = subprocess.run(
        [BIN / "shellcheck", *DEPLOY.glob("*.sh"), *DEPLOY.glob("*.sbatch"), ROOT / ".ci" / "run"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    ("host", "words"), [("0.0.0.0", "not on loopback or a private"), ("10.1.2.3", "certificates.sh")]
)
def test_an_open_scheduler_is_refused(host, words, tmp_path):
    """With a stand-in for dask, so that nothing would listen even if the script let it."""
    (tmp_path / "dask").write_text("#!/bin/sh\n")
    (tmp_path / "dask").chmod(0o755)
    environment = {"PATH": f"{tmp_path}:{ENVIRONMENT['PATH']}", "HDFE_HOST": host}
    done = subprocess.run([DEPLOY / "start.sh", "scheduler"], env=environment, capture_output=True, text=True)
    assert (done.returncode, words in done.stderr) == (2, True)


@needs("check-jsonschema")
def test_compose_fits_its_schema_and_publishes_only_on_loopback():
    done = subprocess.run(
        [BIN / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"].values()
    assert {port.split(":")[0] for service in services for port in service.get("ports", ())} == {"127.0.0.1"}


def test_the_kubernetes_objects_fit_their_schemas():
    """A DaskCluster is two pod specifications and a service's."""
    validator = pytest.importorskip("kubernetes_validate")
    cluster, policy = yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())
    scheduler, worker = cluster["spec"]["scheduler"], cluster["spec"]["worker"]
    assert (set(scheduler), set(worker), scheduler["service"]["type"]) == (
        {"spec", "service"},
        {"replicas", "spec"},
        "ClusterIP",
    )
    parts = [("Pod", scheduler["spec"]), ("Pod", worker["spec"]), ("Service", scheduler["service"])]
    for content in [
        policy,
        *({"apiVersion": "v1", "kind": kind, "metadata": {"name": "a"}, "spec": spec} for kind, spec in parts),
    ]:
        validator.validate(content, validator.utils.latest_version(), strict=True)
    with pytest.raises(validator.ValidationError):
        validator.validate(policy | {"spec": {"podSelecter": {}}}, validator.utils.latest_version(), strict=True)


def test_the_dask_cluster_fits_the_operators_schema():
    definitions = list(BIN.parent.glob("schemas/**/crds/daskcluster.yaml"))
    if not definitions:
        pytest.skip("needs the schema that `make test` fetches")
    definition = yaml.safe_load(definitions[0].read_text())["spec"]
    (version,), cluster = definition["versions"], next(yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text()))
    assert (cluster["apiVersion"], cluster["kind"]) == (
        f"{definition['group']}/{version['name']}",
        definition["names"]["kind"],
    )
    validator = jsonschema.Draft4Validator(version["schema"]["openAPIV3Schema"])
    validator.validate(cluster)
    cluster["spec"]["worker"]["replicas"] = "several"
    assert not validator.is_valid(cluster)


def test_every_output_fits_the_schema(tmp_path, capsys):
    schema, folder = (
        json.loads((ROOT / "docs" / "result.schema.json").read_text()),
        write_parts(instrumented(), tmp_path, 1),
    )
    for command in (
        ["fit", "y ~ x1 | firm | d1 ~ z1", folder, "--cluster", "firm", "--bootstrap", "d1", "--weights", "w"],
        ["fit", "I(y > 0) ~ sw(x1, x2)", folder, "--family", "logit", "--partial-effects", "mean", "--split", "kind"],
        ["clogit", "I(y > 0) ~ x1 | worker", folder],
        ["subset", "y ~ x1 + x2", folder],
        ["subsample", "mean(y)", folder, "--size", "5", "--count", "5"],
        ["simulate", "--clusters", "5", "--reps", "9"],
    ):
        assert run([*command, "--json"]) == 0
        jsonschema.validate(json.loads(capsys.readouterr().out), schema)
    for saved in (ROOT / "tests" / "data").glob("*-v1.json"):
        found = json.loads(saved.read_text())
        for record in [found] if "format_version" in found else found.values():
            jsonschema.validate(record, schema)


@needs("Rscript")
def test_the_r_wrapper(tmp_path):
    script = """
    if (!requireNamespace("jsonlite", quietly = TRUE)) quit(status = 77)
    source(commandArgs(TRUE)[1])
    d <- transform(mtcars, make = c("NA", "a,b", 'say "x"', "$(touch made)")[cyl %% 3 + am + 1])
    d[["my; wt"]] <- d$wt / 3
    d$hp[3] <- NA
    fit <- hdfe(mpg ~ `my; wt` + hp | make, d, fixef_rm = "none")
    own <- lm(mpg ~ `my; wt` + hp + make, d)
    stopifnot(all.equal(unname(coef(fit)), unname(coef(own)[2:3]), tolerance = 1e-11), fit$nobs == 31)
    stopifnot(all.equal(unname(vcov(fit)), unname(vcov(own)[2:3, 2:3]), tolerance = 1e-11))
    cat(tryCatch(hdfe("mpg ~ wat", d), error = conditionMessage))
    """
    done = subprocess.run(
        ["Rscript", "-e", script, ROOT / "wrappers" / "hdfe.R"],
        env=ENVIRONMENT,
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    if done.returncode == 77:
        pytest.skip("needs R's jsonlite")
    assert "Did you mean 'wt'" in done.stdout, done.stderr
    assert not list(tmp_path.iterdir())


def test_the_operator_can_retire_a_worker(tmp_path):
    """It posts to the service's port named http-dashboard (dask_kubernetes/operator/controller/controller.py)."""
    cluster, policy = yaml.safe_load_all((DEPLOY / "kubernetes.yaml").read_text())
    scheduler = cluster["spec"]["scheduler"]
    (container,) = scheduler["spec"]["containers"]
    port = next(own["port"] for own in scheduler["service"]["ports"] if own["name"] == "http-dashboard")
    assert (container["command"][-1], policy["spec"]["ingress"][1]["ports"][0]["port"]) == (f":{port}", port)
    routes = json.loads(next(own["value"] for own in container["env"] if own["name"].endswith("HTTP__ROUTES")))
    options = {
        "n_workers": 2,
        "processes": False,
        "protocol": "tcp://",
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with dask.config.set({"distributed.scheduler.http.routes": routes}), LocalCluster(**options) as started:
        url = f"http://127.0.0.1:{started.scheduler.http_server.port}/api/v1/retire_workers"
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(urllib.request.Request(url, b'{"n": 1}', {"Content-Type": "application/json"})) as answer:
            assert len(json.load(answer)) == 1
