"""Mistakes get a message, and cost nothing: no traceback, no long wait, no file lost or left behind."""

import contextlib
import itertools
import subprocess
import sys
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest

import hdfe_dask as hd
from hdfe_dask import scratch as scratch_files
from hdfe_dask.cli import run
from hdfe_dask.formula.expansion import expanded_terms
from hdfe_dask.writing import whole_folder
from tests.support.typed import typed_table

NAMES = [f"v{at}" for at in range(25)]


@pytest.mark.parametrize(
    "side",
    [
        " * ".join(NAMES),
        f"({' + '.join(NAMES)}) ** 5",
        ":".join(f"({' + '.join(NAMES[at::5])} + I(v0 + {at}))" for at in range(5)),
        ":".join(f"C({name} > 0)" for name in NAMES),
        " * ".join(f"C({name} > 0)" for name in NAMES[:11]) + " * kind * C(firm)",
        "bs(v0, df=10000000)",
        "bs(v0, df=4000):bs(v1, df=4000)",
        "poly(v0, 50) * poly(v1, 50) * poly(v2, 50)",
    ],
    ids=range(8),
)
def test_too_many_columns_are_refused_before_they_are_made(frame, side, monkeypatch):
    monkeypatch.setattr(formulaic, "model_matrix", None)
    monkeypatch.setattr("hdfe_dask.formula.settle.Settler._knots", None)
    frame = frame.join(pd.DataFrame(np.random.default_rng(0).normal(size=(len(frame), 25)), columns=NAMES))
    with pytest.raises(hd.FormulaError, match="more than 5,000 columns"):
        hd.feols(f"y ~ {side}", frame)


@pytest.mark.parametrize(
    "side", ["(a + b + c + d) ** 3", "(b + a:c + d) ** 5 - a:c", "a * (b + c) * d / e", "(a + b):(c + a)"]
)
def test_bounded_expansion_gives_formulaics_terms(side):
    assert list(map(str, expanded_terms(side))) == list(map(str, formulaic.Formula(side)))


def test_long_sums_and_lists(frame):
    wide = frame.join(pd.DataFrame(np.random.default_rng(0).normal(size=(len(frame), 200))).add_prefix("v"))
    fit = hd.feols(f"y ~ I({' + '.join(wide.columns[-200:])}) + firm.isin({list(range(0, 10_000, 2))})", wide)
    wanted = hd.feols("y ~ a + b", wide.assign(a=wide.iloc[:, -200:].sum(axis=1), b=wide.firm % 2 == 0))
    np.testing.assert_allclose(fit.coef(), wanted.coef())
    with pytest.raises(hd.FormulaError, match="nested too deeply"):
        hd.feols(f"y ~ I({' - '.join(['x1'] * 3000)})", frame)


CALLS = "C i I Q bs cr cc poly scale round clip log where isna fillna isin between quantile var astype mask".split()
ARGUMENTS = (
    "x | origin | day | month | size | flag | huge | key | nano | 'a' | '2020-04-01' | 400 | -1 | 0 | 1e999 | None | "
    "[] | [1, 'a'] | [[1]] | {1: 2} | df=4 | df='a' | knots=3 | knots=[9] | degree=-1 | ref=[] | levels=3 | ddof='a' | "
    "contr.sum | contr.nope | contr.treatment(base=[1]) | *x | np.inf | pd.Timedelta('1D') | day - first | x > 0"
).split(" | ")


def mistyped(rng):
    name, given = rng.choice(CALLS), rng.choice(ARGUMENTS, rng.integers(4)).tolist()
    if rng.random() < 0.3 and len(given) > 1:
        return f"I({given[0]} {rng.choice(['+', '-', '<', '==', '&', '%', '**', '/', 'in'])} {given[1]})"
    first = rng.choice(ARGUMENTS[:9])
    return (
        f"{first}.{name}({', '.join(given)})"
        if rng.random() < 0.3
        else f"{name}({', '.join([first, *given][rng.random() < 0.2 :])})"
    )


def test_no_mistyped_term_ends_in_a_raw_error():
    rng, frame, fitted = np.random.default_rng(0), typed_table(0, 60), 0
    for term in (mistyped(rng) for _ in range(600)):
        with contextlib.suppress(hd.HdfeError):
            fitted += hd.feols(f"y ~ {term}", frame).nobs > 0
    assert 20 < fitted < 300


def test_an_unknown_keyword_points_to_the_right_one(frame):
    fit = hd.feols("y ~ x1", frame)
    calls = [
        *(
            (lambda f=f: f("y ~ x1", frame, cluster="firm"), "vcov={'CRV1'")
            for f in (hd.feols, hd.fepois, hd.clogit, hd.best_subset)
        ),
        (lambda: hd.feglm("y ~ x1", frame), "missing a required argument: 'family'"),
        (lambda: hd.feols("y ~ x1", frame, weight="w"), "Did you mean 'weights'"),
        (lambda: hd.demean(frame, "y", "firm", memory="1GB"), "Did you mean 'memory_limit'"),
        (lambda: hd.Csv("a.csv", sep=";"), "delimiter="),
        (lambda: fit.with_vcov(cluster="firm"), "vcov={'CRV1'"),
        (lambda: fit.confint(level=0.9), "'alpha'"),
    ]
    for (call, words), kind in itertools.product(calls, (hd.FormulaError, TypeError)):
        with pytest.raises(kind, match=words):
            call()


def test_no_writer_replaces_a_file_of_another_kind(frame, tmp_path):
    fit = hd.feols("y ~ x1", frame)
    frame.to_parquet(data := tmp_path / "data.parquet")
    writers = {
        "a.bin": lambda path: hd.write_bin("y ~ x1", frame, path),
        "a.json": fit.save,
        "b.json": lambda path: run(["fit", "y ~ x1", str(data), "--output", str(path)]),
    }
    writers |= dict.fromkeys(["a.txt", "a.md", "a.html", "a.tex"], writers["b.json"])
    for name, write in writers.items():
        for content in (
            frame.to_csv().encode(),
            data.read_bytes(),
            frame.to_json(orient="records", lines=True).encode(),
            b"x y\n1e-3 2e-4\nNA NA\nSource: a survey\n",
            b"\\documentclass{article}\n\\begin{document}\n",
            b'{"name": "pack", "format_version": 2}',
        ):
            (path := tmp_path / name).write_bytes(content)
            with contextlib.suppress(hd.DataError):
                write(path)
            assert path.read_bytes() == content
        path.write_bytes(b"")
        for _ in range(2):
            assert write(path) != 2
            assert path.stat().st_size


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_disk_behind_the_standard_output(frame, tmp_path):
    frame.to_parquet(tmp_path / "a.parquet")
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "hdfe_dask", "fit", "y ~ x1", tmp_path / "a.parquet"]
        done = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, check=False)
    assert (done.returncode, len(done.stderr.splitlines())) == (4, 1)
    assert "No space left" in done.stderr


HOLDER = """
import pathlib, sys
from hdfe_dask import scratch, writing
folder = pathlib.Path(sys.argv[1])
with scratch.claimed(folder, scratch.PREFIX) as own, writing.whole_folder(folder / "out") as draft:
    own.mkdir()
    (folder / "out").rename(draft.with_name("old"))
    print(flush=True)
    input()
"""


def test_what_a_killed_process_left_goes_with_the_next_run(frame, scratch):
    (scratch / "out").mkdir()
    (scratch / "out" / "kept").touch()
    (scratch / f"{scratch_files.PREFIX}mine").mkdir()
    with subprocess.Popen(
        [sys.executable, "-c", HOLDER, scratch], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        other.stdout.readline()
        held = set(scratch.iterdir())
        hd.feols("y ~ x1", frame)
        assert set(scratch.iterdir()) == held
        other.kill()
    hd.feols("y ~ x1", frame)
    with pytest.raises(KeyError), whole_folder(scratch / "out"):
        raise KeyError
    assert sorted(str(path.relative_to(scratch)) for path in scratch.rglob("*")) == ["hdfe-mine", "out", "out/kept"]
