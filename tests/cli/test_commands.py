import contextlib
import json
import os
import pty
import shlex
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import jsonschema
import pytest

import hdfe_dask as hd
from hdfe_dask.cli import run
from hdfe_dask.cli.output import Output
from tests.support.data import careers, instrumented, located, panel, staggered, write_parts
from tests.support.reference import CASES

SCHEMA = Path(__file__).parents[2] / "docs" / "result.schema.json"
FORMULA = "y ~ x1 + x2 | worker + firm"
HDFE = [sys.executable, "-m", "hdfe_dask"]


@pytest.fixture
def path(frame, tmp_path):
    frame.to_parquet(tmp_path / "panel.parquet")
    return str(tmp_path / "panel.parquet")


def test_json_equals_the_library(frame, path, capsys):
    assert run(["fit", FORMULA, path, "--cluster", "firm", "--cluster", "year", "--weights", "w", "--json"]) == 0
    expected = hd.feols(FORMULA, frame, {"CRV1": "firm + year"}, weights="w").to_dict()
    assert json.loads(capsys.readouterr().out) | {"run": 0, "state": 0} == expected | {"run": 0, "state": 0}


def test_designs(tmp_path, capsys):
    events, wages = staggered(), careers()
    for name, frame in (("events", events), ("wages", wages)):
        frame.to_parquet(tmp_path / f"{name}.parquet")
    sunab, columns = "y ~ sunab(cohort, year) | unit + year", ("y", "unit", "year", "cohort")
    commands = {
        f"fit '{sunab}' --aggregate cohort": hd.feols(sunab, events, progress=True).aggregate("cohort"),
        "event-study y --unit unit --time year --cohort cohort --estimator did2s --by-period": hd.event_study(
            events, *columns, estimator="did2s", att=False, progress=True
        ),
        "did2s y --first-stage 'x | unit + year' --treatment treated --cluster state": hd.did2s(
            events, "y", "x | unit + year", "treated", "treated", "state"
        ),
        "components 'y ~ x | worker + firm' --method random --seed 1": hd.variance_components(
            "y ~ x | worker + firm", wages, method="random", seed=1, progress=True
        ),
    }
    for command, result in commands.items():
        name, first, *flags = shlex.split(command)
        path = str(tmp_path / f"{'wages' if name == 'components' else 'events'}.parquet")
        assert run([name, first, path, *flags, "--json"]) == 0
        jsonschema.validate(found := json.loads(capsys.readouterr().out), json.loads(SCHEMA.read_text()))
        table = "components" if name == "components" else "coefficients"
        assert found[table] == [pytest.approx(row) for row in result.to_dict()[table]]


@pytest.mark.parametrize(
    ("flags", "vcov", "options"),
    [
        (
            "--vcov NW --time-id year --unit-id worker --lag 2",
            "NW",
            {"time_id": "year", "panel_id": "worker", "lag": 2},
        ),
        ("--vcov conley --lat lat --lon lon --cutoff 40", "conley", {"lat": "lat", "lon": "lon", "cutoff": 40}),
        ("--vcov HC3 --draws 30", "HC3", {"draws": 30}),
        ("--vcov CR2 --cluster firm", {"CR2": "firm"}, {}),
        ("--family negbin --vcov DK --panel-id worker,year", "DK", {"time_id": "year"}),
    ],
)
def test_further_variances_and_tests(flags, vcov, options, tmp_path, capsys):
    (frame := located()).to_parquet(path := str(tmp_path / "located.parquet"))
    more = ["--test", "x1 = x2", "--delta", "x1 / x2", "--partial-effects", "average", "--json"]
    assert run(["fit", "count ~ x1 * x2 | firm", path, *flags.split(), *more]) == 0
    jsonschema.validate(found := json.loads(capsys.readouterr().out), json.loads(SCHEMA.read_text()))
    fit = (hd.fenegbin if "negbin" in flags else hd.feols)("count ~ x1 * x2 | firm", frame, vcov, vcov_kwargs=options)
    assert str(hd.load(found)) == str(fit)
    assert found["test"]["pvalue"] == pytest.approx(fit.wald_test("x1 = x2").pvalue)
    for name, wanted in [("delta", fit.delta("x1 / x2")), ("partial_effects", fit.partial_effects())]:
        assert [own["std_error"] for own in found[name]["coefficients"]] == pytest.approx(list(wanted.se()))


def test_the_table_goes_to_stdout_and_notes_to_stderr(path, tmp_path, capsys):
    assert run(["fit", "y ~ x1 + region | firm", path, "--output", str(tmp_path / "fit.json")]) == 0
    out, err = capsys.readouterr()
    assert "Std. Error" in out
    assert "region" in err
    assert json.loads((tmp_path / "fit.json").read_text())["collinear"] == ["region"]
    assert sorted(file.name for file in tmp_path.iterdir()) == ["fit.json", "panel.parquet"]


def test_several_models(path, tmp_path, capsys):
    for name in ("fits.json", "fits.tex"):
        assert run(["fit", "y ~ sw(x1, x2) | firm", path, "--split", "kind", "--output", str(tmp_path / name)]) == 0
    assert capsys.readouterr().out.count("Least squares") == 12
    assert len(hd.load(tmp_path / "fits.json")) == 6
    assert "(6)" in (tmp_path / "fits.tex").read_text()


def test_the_flags_of_a_study(frame, tmp_path):
    frame, path, out = frame.drop_duplicates(["worker", "year"]), tmp_path / "panel.parquet", tmp_path / "fits.json"
    frame.to_parquet(path)
    formulas, subset = ["y ~ l(x1, 1) | year", "y ~ x2 | year"], "firm != 3"
    flags = ["--subset", subset, "--panel-id", "worker,year", "--time-step", "2", "--fsplit", "kind"]
    assert run(["fit", formulas[0], str(path), "--also", formulas[1], *flags, "--output", str(out)]) == 0
    lagged = frame.merge(frame[["worker", "year", "x1"]].assign(year=frame.year + 2), "left", ["worker", "year"])
    expected = hd.feols(["y ~ x1_y | year", formulas[1]], lagged.query(subset), fsplit="kind")
    assert len(expected) == 8
    for fit, wanted in zip(hd.load(out).values(), expected.values(), strict=True):
        assert (fit.subset, fit.nobs, fit.coef().tolist()) == (
            subset,
            wanted.nobs,
            pytest.approx(wanted.coef().tolist()),
        )


def test_output_spares_an_input_that_a_glob_names(frame, tmp_path, capsys):
    frame.to_csv(tmp_path / "2019.txt")
    assert run(["fit", "y ~ x1", f"{tmp_path}/*.txt", "--output", str(tmp_path / "2019.txt")]) == 2
    assert "names a data file" in capsys.readouterr().err


def test_csv_flags(frame, tmp_path, capsys):
    frame.assign(x1=frame.x1.mask(frame.index < 4)).to_csv(tmp_path / "t.txt", sep="\t", na_rep="-99")
    assert run(["fit", "y ~ x1", str(tmp_path / "t.txt"), "--delimiter", "tab", "--na-values", "-99", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["nobs"] == 596


def test_a_scheduler(path, cluster, capsys):
    assert run(["fit", FORMULA, path, "--scheduler", cluster.scheduler.address, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["run"]["workers"] == 2


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["y ~ x3", "PATH"], 2, "Did you mean"),
        (["y ~ (", "PATH"], 2, "never closed"),
        ([FORMULA], 2, "No data were given"),
        ([FORMULA, "absent.parquet"], 2, "no file or folder"),
        ([FORMULA, "PATH", "--weights", "x1"], 2, "negative"),
        ([FORMULA, "PATH", "--vcov", "hetero", "--cluster", "firm"], 2, "cannot be combined"),
        ([FORMULA, "PATH", "--output", "PATH"], 2, "names a data file"),
        ([FORMULA, "PATH", "--output", "absent/fit.json"], 2, "Cannot write"),
        ([FORMULA, "PATH", "--colour"], 2, "--colour"),
        ([FORMULA, "PATH", "--device", "cuda"], 4, "cuda"),
    ],
)
def test_errors_have_a_status_and_no_traceback(path, capsys, arguments, status, words):
    assert run(["fit", *(path if word == "PATH" else word for word in arguments)]) == status
    out, err = capsys.readouterr()
    assert (out, words in err, "Traceback" in err) == ("", True, False)


def test_no_convergence_has_status_3(tmp_path, capsys):
    panel(rows=20_000, workers=5000, firms=2000).to_parquet(tmp_path / "p.parquet")
    assert run(["fit", FORMULA, str(tmp_path / "p.parquet"), "--fixef-maxiter", "1"]) == 3
    assert "did not converge" in capsys.readouterr().err


def test_an_unreachable_scheduler_has_status_4(path, capsys, monkeypatch):
    monkeypatch.setattr("hdfe_dask.reduce.connection._CONNECT_SECONDS", 0.5)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        assert run(["fit", FORMULA, path, "--scheduler", f"tcp://127.0.0.1:{closed.getsockname()[1]}"]) == 4
    assert "Cannot reach a Dask scheduler" in capsys.readouterr().err


def test_the_demo_gives_fixests_numbers_and_its_command_does_too(capsys):
    assert run(["demo", "--json"]) == 0
    out, err = capsys.readouterr()
    expected = next(case for case in CASES if case["id"] == "ols/text-keys")["expect"]
    assert {row["name"]: row["std_error"] for row in json.loads(out)["coefficients"]} == pytest.approx(expected["se"])
    command = next(line for line in err.splitlines() if line.startswith("$ hdfe "))
    assert run([*shlex.split(command)[2:], "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["coefficients"] == json.loads(out)["coefficients"]


def test_help_imports_nothing_numerical():
    code = (
        "import sys; from hdfe_dask.cli import run; run(['fit', '--help']); print({'numpy', 'dask'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).endswith("set()\n")


@pytest.mark.parametrize(("sent", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_ends_the_command_cleanly(tmp_path, scratch, sent, status):
    panel(rows=100_000, workers=20_000).to_parquet(tmp_path / "p.parquet")
    env = os.environ | {"DASK_TEMPORARY_DIRECTORY": str(scratch), "DASK_HDFE__SHARD_ROWS": "100"}
    command = [*HDFE, "fit", FORMULA, str(tmp_path / "p.parquet"), "--memory-limit", "1MB"]

    def heed_interrupts():  # a test run in the background inherits an ignored SIGINT
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(command, env=env, stderr=subprocess.PIPE, text=True, preexec_fn=heed_interrupts) as process:
        while process.poll() is None and not list(scratch.glob("*/*")):
            time.sleep(0.02)
        process.send_signal(sent)
        assert "Traceback" not in process.communicate()[1]
    assert (process.returncode, list(scratch.iterdir())) == (status, [])


def test_bars_appear_on_a_terminal(path):
    ours, theirs = pty.openpty()
    env = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(
        [*HDFE, "fit", FORMULA, path, "--json"], stdout=subprocess.PIPE, stderr=theirs, env=env
    ) as process:
        os.close(theirs)
        screen = b""
        with contextlib.suppress(OSError), os.fdopen(ours, "rb", 0) as terminal:  # Linux ends a terminal with EIO
            while more := terminal.read(4096):
                screen += more
        assert json.loads(process.stdout.read())["nobs"] > 0
    assert b"absorb" in screen
    assert b"100%" in screen


def test_the_output_is_written_though_nobody_reads_the_rest(tmp_path, monkeypatch):
    def gone(*_, **__):
        raise BrokenPipeError

    fit = hd.feols("y ~ x1", instrumented())
    monkeypatch.setattr("builtins.print", gone)
    with pytest.raises(BrokenPipeError):
        Output(output=str(tmp_path / "fit.json")).send(fit)
    assert hd.load(tmp_path / "fit.json").coef().equals(fit.coef())


def test_results_that_are_no_fits(tmp_path, capsys):
    folder, target = write_parts(instrumented(), tmp_path / "data", 1), str(tmp_path / "out.json")
    assert run(["subset", "y ~ x1 + x2", folder, "--output", target]) == 0
    with pytest.raises(hd.DataError, match="best_subset, not a fit"):
        hd.load(target)
    assert run(["fit", "y ~ x1", folder, "--cluster", "firm", "--bootstrap", "x1", "--output", f"{target}.md"]) == 2
    assert run(["submit", "prepare", folder]) == 2
    assert "only the coefficients" in (said := capsys.readouterr().err) and "cannot be submitted" in said


def test_several_fits_are_saved_together(tmp_path):
    fits = hd.feols("y ~ sw(x1, x2)", instrumented())
    fits.save(tmp_path / "fits.json")
    assert str(hd.load(tmp_path / "fits.json")) == str(fits)
    with pytest.raises(AttributeError, match="with_vcov"):
        fits["y ~ x1"].vcov("hetero")
