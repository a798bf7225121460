"""The search against trying every subset."""

import itertools
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hdfe_dask as hd
from hdfe_dask.cli import run
from hdfe_dask.estimators.selection import folds, leaps
from hdfe_dask.partitioning import plan
from tests.support.data import instrumented, shard_rows, write_parts
from tests.support.likelihoods import design

TERMS = ["x1", "x2", "z1", "kind", "d1"]
FORMULA = f"y ~ {' + '.join(TERMS)}"


def enumerated(frame, terms, is_test, effects=(), keep=(), most=99):
    """By size: the least training RSS, its PRESS and its terms."""
    root, found = np.sqrt(frame.w.to_numpy()), {}
    blocks = {term: pd.get_dummies(frame[[term]], drop_first=True, dtype=float).to_numpy() for term in terms}
    always, y = design(frame, [], effects).to_numpy(), frame.y.to_numpy() * root
    is_known = np.abs(always - always @ np.linalg.pinv(always[~is_test]) @ always[~is_test]).max(axis=1) < 1e-8
    for size in range(max(len(keep), 1), min(len(terms), most) + 1):
        for subset in (own for own in itertools.combinations(terms, size) if set(keep) <= set(own)):
            x = np.column_stack([always, *map(blocks.get, subset)]) * root[:, None]
            squares = (y - x @ np.linalg.lstsq(x[~is_test], y[~is_test])[0]) ** 2
            found[size] = min(
                found.get(size, (np.inf,)), (squares[~is_test].sum(), squares[is_test & is_known].sum(), subset)
            )
    return found


def assert_matches(result, wanted):
    assert result.rss.to_dict() == pytest.approx({size: row[0] for size, row in wanted.items()}, rel=1e-8)
    assert result.press.to_dict() == pytest.approx({size: row[1] for size, row in wanted.items()}, rel=1e-7)
    assert result.selected == list(min(wanted.values(), key=lambda row: row[1])[2])


@settings(max_examples=40)
@given(
    st.integers(0, 10**6),
    st.integers(1, 8),
    st.integers(0, 2),
    st.integers(0, 2),
    st.integers(2, 10),
    st.sampled_from([1, 10**6]),
)
def test_the_search_equals_enumeration(seed, numbers, factors, kept, most, budget):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(70, numbers)) @ (
        np.eye(numbers) * rng.choice([0.05, 1]) + rng.normal(size=(numbers, 1)) * rng.normal(size=numbers)
    )
    frame = pd.DataFrame(x).add_prefix("x").assign(**{f"f{j}": rng.choice(list("abcd"), 70) for j in range(factors)})
    terms = list(rng.permutation(list(frame)))
    frame = frame.assign(
        y=x @ rng.normal(size=numbers) * rng.random() + rng.normal(size=70),
        w=rng.uniform(0.5, 2, 70),
        test=np.arange(70) < 15,
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(leaps, "_FIRST_BUDGET", budget)
        result = hd.best_subset(
            f"y ~ {' + '.join(terms)}", frame, holdout="test", keep=terms[:kept], max_size=most, weights="w"
        )
    assert_matches(result, enumerated(frame, terms, frame.test.to_numpy(), keep=terms[:kept], most=most))


@pytest.mark.parametrize("few_levels", [0, 512])
@pytest.mark.parametrize("effects", [["worker"], ["worker", "firm", "year"]])
def test_held_out_rows_use_the_training_effects(effects, few_levels, monkeypatch):
    monkeypatch.setattr(plan, "FEW_LEVELS", few_levels)
    frame, formula = instrumented(rows=330, workers=90, firms=60), f"| {' + '.join(effects)}"
    with shard_rows(100):
        result = hd.best_subset(FORMULA + formula, frame, holdout=0.3, seed=5, weights="w")
    assert_matches(result, enumerated(frame, TERMS, folds.random_folds(5, None, 0.3, range(330)) == 1, effects))
    assert all(words in str(result) for words in ("training rows' fixed effects", "not tested on", "too small"))
    direct = hd.feols(f"y ~ {' + '.join(result.selected)} {formula}", frame, "hetero", weights="w", fixef_rm="none")
    pd.testing.assert_frame_equal(result.fit.with_vcov("hetero").tidy(), direct.tidy(), rtol=1e-6)


def test_folds_on_a_cluster_and_from_the_command(cluster, tmp_path, capsys):
    frame, marks = instrumented(), folds.random_folds(2, 3, 0, range(600))
    paths, folder = [enumerated(frame, TERMS, marks == fold) for fold in range(3)], write_parts(frame, tmp_path, 4)
    whole = enumerated(frame, TERMS, marks < 0)
    wanted = {size: (rss, sum(path[size][1] for path in paths), terms) for size, (rss, _, terms) in whole.items()}
    with shard_rows(170):
        assert_matches(result := hd.best_subset(FORMULA, folder, folds=3, seed=2, weights="w", client=cluster), wanted)
    assert run(["subset", FORMULA, folder, "--folds", "3", "--seed", "2", "--weights", "w", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["selected"] == result.selected
    assert result.plot().axes


def test_many_candidates_collinear_ones_and_interruption():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(400, 120)) + rng.normal(size=(400, 1))).add_prefix("x")
    formula = f"y ~ {' + '.join(frame)} + I(x0 - x1)"
    frame = frame.assign(y=frame.x7 - frame.x99 + frame.x118 + rng.normal(size=400))
    with pytest.raises(hd.FormulaError, match="121 candidates"):
        hd.best_subset(formula, "no such file")
    result = hd.best_subset(formula, frame, max_size=3, seed=0)
    assert (result.selected, result.collinear) == (["x7", "x99", "x118"], ["I(x0 - x1)"])

    def stop(event):
        if event.stage == "search" and event.seconds > 0.3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        hd.best_subset(formula, frame, max_size=60, progress=stop)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"holdout": "none"}, "empty"),
        ({"holdout": 1e-9}, "empty"),
        ({"holdout": "n"}, "holds 2"),
        ({"holdout": 2}, "share"),
        ({"keep": "x"}, "not a term"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(hd.HdfeError, match=words):
        hd.best_subset(FORMULA, instrumented().assign(none=0), **options)


def test_overlapping_terms_and_the_chosen_fit(tmp_path):
    frame = instrumented().assign(total=lambda f: f.x1 + f.x2, **{"my w": lambda f: f.w, "zeros": lambda f: f.n - 1})
    assert hd.best_subset("y ~ C(region) + C(firm) + x1", frame).collinear == ["C(firm)"]
    result = hd.best_subset("y ~ x1 + x2 + total", frame, keep="total")
    assert (result.collinear, result.tidy().Terms[1]) == (["x2"], "total")
    with pytest.raises(hd.FormulaError, match="List those in keep"):
        hd.best_subset("y ~ x1 * kind", frame)
    assert len(hd.best_subset("y ~ x1 * kind", frame, keep="x1").rss) == 3
    fit = hd.best_subset("y ~ log(`my w`) + log(zeros)", frame, keep="log(`my w`)", max_size=1).fit
    assert fit.with_vcov("hetero").nobs == (frame.n > 1).sum()
    fit.save(tmp_path / "fit.json")
    assert str(hd.load(tmp_path / "fit.json")) == str(fit)


@pytest.mark.parametrize("effects", ["", " | cohort"])
@pytest.mark.parametrize("name", ["A", "z"])
def test_rows_whose_level_is_only_held_out_are_not_tested(name, effects):
    frame = instrumented().assign(test=lambda f: f.index % 4 == 0)
    is_rare = frame.index % 40 == 0
    with shard_rows(250):
        found = hd.best_subset(FORMULA + effects, frame.assign(kind=frame.kind.mask(is_rare, name)), holdout="test")
    wanted = hd.best_subset(FORMULA + effects, frame[~is_rare], holdout="test")
    pd.testing.assert_frame_equal(found.tidy(), wanted.tidy())
    assert found.tested == wanted.tested
    assert f"{is_rare.sum()} held-out rows" in " ".join(found.notes)


def test_keep_takes_the_formulas_spelling_and_folds_take_no_holdout():
    frame = instrumented()
    assert "I(x2 ** 2)" in hd.best_subset("y ~ x1 + I(x2**2)", frame, keep="I(x2**2)").selected
    with pytest.raises(hd.FormulaError, match="not both"):
        hd.best_subset(FORMULA, frame, holdout=0.5, folds=3)
