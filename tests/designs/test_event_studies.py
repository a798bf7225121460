"""Staggered adoption: sunab, did2s and event_study, against regressions on dummies."""

import json
import pickle

import matplotlib
import numpy as np
import pandas as pd
import pytest

import hdfe_dask as hd
from hdfe_dask.partitioning import plan
from hdfe_dask.progress.board import Board
from hdfe_dask.progress.dashboard import tables
from tests.support.data import in_pieces, shard_rows, staggered, write_parts

SUNAB, BY_UNIT = "y ~ x + sunab(cohort, year) | unit + year", {"CRV1": "unit"}
STAGES = "y", "~ x | unit + year", "~ treated", "treated", "unit"


@pytest.fixture(autouse=True, params=[0])
def local_effect(request, monkeypatch):
    monkeypatch.setattr(plan, "FEW_LEVELS", request.param)


both_layouts = pytest.mark.parametrize("local_effect", [0, 512], indirect=True)


def dummies(frame, *names):
    return np.hstack([pd.get_dummies(frame[name]).to_numpy(float) for name in names])


def two_stages(frame, controls, effects, second, cluster, weights):
    """Gardner's estimates and covariance, with every dummy written out."""
    w, y, untreated = (
        frame[weights].to_numpy() if weights else np.ones(len(frame)),
        frame.y.to_numpy(),
        1 - frame.treated.to_numpy(),
    )
    first = np.c_[frame[controls], dummies(frame, *effects)]
    inverse = np.linalg.pinv(first.T @ (first * (w * untreated)[:, None]), 1e-11, hermitian=True)
    left, bread = y - first @ inverse @ first.T @ (w * untreated * y), np.linalg.inv(second.T @ (second * w[:, None]))
    estimates, carried = bread @ second.T @ (w * left), first @ inverse @ first.T @ (second * w[:, None])
    scores = w[:, None] * (second * (left - second @ estimates)[:, None] - carried * (untreated * left)[:, None])
    sums = dummies(frame, cluster).T @ scores @ bread
    return estimates, sums.T @ sums


@both_layouts
@pytest.mark.parametrize(("estimator", "weights"), [(hd.feols, None), (hd.feols, "w"), (hd.fepois, "w")])
def test_sunab_averages_a_regression_on_every_cell(estimator, weights):
    frame = staggered(1, periods=10).assign(y=lambda own: own["count"])
    cells = frame[(frame.cohort > 0) & (frame.since != -1)].groupby(["since", "cohort"])
    sizes = cells.w.sum() if weights else cells.size()
    marks = {f"c{at}": 1.0 * (frame.since == own[0]) * (frame.cohort == own[1]) for at, own in enumerate(sizes.index)}
    plain = estimator(f"y ~ {' + '.join(marks)} + x | unit + year", frame.assign(**marks), BY_UNIT, weights=weights)
    with shard_rows(170):
        fit = estimator(SUNAB, frame.sample(frac=1, random_state=0), BY_UNIT, weights=weights)
    since, cohort = (sizes.index.get_level_values(at).to_numpy() for at in (0, 1))
    groups = {
        "att": {"ATT": since >= 0},
        "cohort": {f"cohort::{own}": (since >= 0) & (cohort == own) for own in np.unique(cohort)},
        "period": {f"year::{own:g}": since == own for own in np.unique(since)},
    }
    for by, members in groups.items():
        shares = np.array([np.r_[own * sizes, 0] / (own @ sizes) for own in members.values()])
        found = fit.aggregate(by)
        assert list(found.coef().index) == list(members)
        np.testing.assert_allclose(found.coef(), shares @ plain.coef(), atol=1e-6)
        np.testing.assert_allclose(found.covariance(), shares @ plain.covariance().to_numpy() @ shares.T, atol=1e-7)
    assert list(fit.coef().index) == ["x", *groups["period"]]
    assert fit.coef()["x"] == pytest.approx(plain.coef()["x"], abs=1e-6)
    np.testing.assert_allclose(fit.aggregate("cell").coef(), plain.coef()[:-1], atol=1e-6)
    np.testing.assert_allclose(fit.predict(frame), plain.predict(), atol=1e-5)
    assert fit.cohorts().units.tolist() == frame.groupby("cohort").unit.nunique().tolist()


def test_every_way_to_write_time_and_the_controls_gives_one_fit():
    frame = staggered()
    wanted, never, first = hd.feols(SUNAB, frame, BY_UNIT).tidy().to_numpy(), frame.cohort == 0, frame.year.min()

    def month(years):
        return pd.to_datetime({"year": 2020 + (years - first) // 12, "month": 1 + (years - first) % 12, "day": 1})

    others = [
        *((SUNAB, frame.assign(cohort=frame.cohort.mask(never, code))) for code in (10_000, np.inf, -1)),
        (SUNAB.replace("(cohort", "(cohort.fillna(0)"), frame.assign(cohort=frame.cohort.mask(never))),
        (SUNAB.replace("year)", "since)"), frame.assign(since=frame.since.mask(never, -1000))),
        (SUNAB, frame.assign(year=frame.year - 2003, cohort=frame.cohort.mask(never, 9999) - 2003)),
        (
            SUNAB,
            frame.assign(
                year=np.float32(2000 + frame.year % 100 / 12), cohort=~never * (2000 + frame.cohort % 100 / 12)
            ),
        ),
        (SUNAB.replace("cohort", "`class`"), frame.rename(columns={"cohort": "class"})),
        (
            SUNAB.replace("(cohort", "(cohort.fillna('2200-01-01')"),
            frame.assign(year=month(frame.year), cohort=month(frame.cohort.mask(never, 2100)).mask(never)),
        ),
        (SUNAB, frame.assign(year=month(frame.year), cohort=month(frame.cohort.mask(never, 2100)))),
    ]
    for formula, rows in others:
        np.testing.assert_allclose(hd.feols(formula, rows, BY_UNIT).tidy(), wanted, atol=1e-8)


def test_units_treated_from_the_start_are_no_controls():
    frame = staggered()
    fit = hd.feols(SUNAB, frame, subset="year >= 2004")
    rest = frame.query("year >= 2004 and cohort not in (2002, 2004)")
    np.testing.assert_allclose(fit.tidy(), hd.feols(SUNAB, rest).tidy(), atol=1e-9)
    assert fit.dropped.always_treated > 0
    assert "treated from their first period" in str(fit)
    assert fit.resid().notna().sum() == fit.nobs


def test_a_cohort_without_the_reference_uses_the_nearest_period_and_says_so():
    frame = staggered(noise=1e-6).query("year % 2 == 0")
    fit = hd.feols(SUNAB, frame)
    assert fit.aggregate().coef()["ATT"] == pytest.approx(
        frame[fit.resid().notna()].query("treated == 1").effect.mean(), abs=1e-4
    )
    assert "2002 (period -2)" in " ".join(fit.notes)
    assert "year::-1" in hd.feols("y ~ sunab(cohort, year, ref=-2) | unit + year", staggered()).coef()


@both_layouts
@pytest.mark.parametrize("seed", range(4))
def test_two_stages_equal_the_dense_formulas(seed):
    frame, weights = staggered(seed).assign(group=lambda own: own.unit % 3), [None, "w"][seed % 2]
    cluster, controls = ["unit", "state", "year", "unit"][seed], ["x"][: seed > 0]
    effects, frame["both"] = ["unit", "both" if seed == 3 else "year"], frame.group * 10_000 + frame.year
    first = f"~ {' '.join(controls) or 0} | unit + {'group^year' if seed == 3 else 'year'}"
    since = frame.since.clip(-3, 3).mask(np.isinf(frame.since))
    stages = {
        "~ treated": frame[["treated"]],
        "~ treated + treated:w": np.c_[frame.treated, frame.treated * frame.w],
        "~ C(group) + treated": np.c_[dummies(frame, "group"), frame.treated],
        "~ i(since, ref=[-1, np.inf], bin=[-3, 3])": pd.get_dummies(since).drop(columns=-1),
    }
    for second, columns in stages.items():
        with shard_rows(90):
            fit = hd.did2s(frame, "y", first, second, "treated", cluster, weights)
        estimates, covariance = two_stages(frame, controls, effects, np.array(columns, float), cluster, weights)
        np.testing.assert_allclose(fit.coef(), estimates, atol=1e-8)
        np.testing.assert_allclose(fit.covariance(), covariance, atol=1e-9)


@both_layouts
def test_units_and_periods_with_no_untreated_row_are_dropped():
    frame = staggered().query("cohort > 0 and (unit > 300 or treated == 1)")
    untreated = frame[frame.treated == 0]
    rest = frame[frame.unit.isin(untreated.unit) & frame.year.isin(untreated.year)]
    fit = hd.did2s(frame, *STAGES)
    np.testing.assert_allclose(fit.tidy(), hd.did2s(rest, *STAGES).tidy(), atol=1e-9)
    assert (fit.nobs, fit.dropped.no_untreated) == (len(rest), len(frame) - len(rest))
    assert f"{frame.unit.nunique() - rest.unit.nunique()} of unit, 2 of year" in " ".join(fit.notes)


@pytest.mark.parametrize("att", [True, False])
def test_one_call_equals_the_written_forms(att):
    frame, term = staggered(), "treated" if att else "i(since, ref=[-1, np.inf])"
    saturated = hd.feols("y ~ sunab(cohort, year) + x | unit + year", frame, BY_UNIT, weights="w")
    wanted = {
        "twfe": hd.feols(f"y ~ {term} + x | unit + year", frame, BY_UNIT, weights="w"),
        "did2s": hd.did2s(frame, "y", "x | unit + year", term, "treated", "unit", "w"),
        "saturated": saturated.aggregate() if att else saturated,
    }
    for estimator, fit in wanted.items():
        found = hd.event_study(frame, "y", "unit", "year", "cohort", "x", estimator=estimator, att=att, weights="w")
        np.testing.assert_allclose(found.tidy(), fit.tidy(), atol=1e-9)
        assert found.coef().index[0] == ("ATT" if att else "year::-6")
        assert found.cohorts().units.tolist() == frame.groupby("cohort").unit.nunique().tolist()
        assert "untreated throughout (cohort = 0)" in str(found)


def test_both_estimators_recover_effects_that_two_way_effects_miss():
    errors = {"twfe": [], "did2s": [], "saturated": []}
    for seed in range(12):
        frame = staggered(seed, units=200)
        truth = frame.effect[frame.treated == 1].mean()
        for estimator, own in errors.items():
            fit = hd.event_study(frame, "y", "unit", "year", "cohort", "x", estimator=estimator)
            own.append((fit.coef()["ATT"] - truth) / fit.se()["ATT"])
    assert np.mean(errors.pop("twfe")) < -3
    for own in errors.values():
        assert abs(np.mean(own)) < 3 / np.sqrt(12)
        assert 0.4 < np.std(own) < 1.6


def test_bins_equal_a_recoded_column():
    frame = staggered()
    clipped = frame.assign(since=frame.since.clip(-3, 2).mask(np.isinf(frame.since), -1))
    wanted = hd.feols("y ~ i(since, ref=-1) | unit + year", clipped).tidy()
    for bins in ("[-3, 2]", "{-3: range(-9, -2), 2: [2, 3, 4, 5]}"):
        found = hd.feols(f"y ~ i(since, ref=[-1, inf], bin={bins}) | unit + year", frame).tidy()
        pd.testing.assert_frame_equal(found, wanted, atol=1e-9)
    named = hd.feols("y ~ i(year, x, ref='early', bin={'early': [2000, 2001], 'late': range(2003, 2009)})", frame)
    assert list(named.coef().index) == ["Intercept", "year::2002:x", "year::late:x"]


def test_what_follows_an_event_study(tmp_path):
    matplotlib.use("agg")
    (frame := staggered()).to_parquet(path := tmp_path / "rows.parquet")
    fits = {
        "sunab": hd.feols(SUNAB, path, {"CR2": "state"}),
        "did2s": hd.event_study(path, "y", "unit", "year", "cohort", estimator="did2s", att=False),
        "twfe": hd.feols("y ~ i(since, ref=[-1, inf]) | unit + year", path, BY_UNIT),
    }
    for fit in fits.values():
        leads = [name for name in fit.coef().index if "::-" in name]
        assert fit.pretrend_test() == {**fit.wald_test(leads), "tested": tuple(leads)}
        fit.save(tmp_path / "fit.json")
        for again in (hd.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
            assert json.dumps(again.to_dict()) == json.dumps(fit.to_dict())
    calendar = hd.feols("y ~ i(year, I(cohort == 2004), ref=2003) | unit + year", frame)
    assert len(calendar.pretrend_test().tested) == 3
    averaged = hd.load(fits["sunab"].aggregate().to_dict()).with_data(frame).with_vcov(BY_UNIT)
    np.testing.assert_allclose(averaged.tidy(), hd.feols(SUNAB, frame, BY_UNIT).aggregate().tidy())
    assert "Sun and Abraham" not in hd.etable(fits["twfe"])
    assert "Sun and Abraham" in hd.etable([averaged, fits["did2s"]])
    (axes,) = hd.iplot(fits, joint=True).axes
    assert [text.get_text() for text in axes.get_legend().get_texts()] == list(fits)
    (bars, band), joint = axes.collections[:2], fits["sunab"].confint(joint=True, keep="year")
    np.testing.assert_allclose([own[:, 1] for own in band.get_segments() if len(own)], joint)
    assert np.ptp(band.get_segments()[0][:, 1]) > np.ptp(bars.get_segments()[0][:, 1])


def test_progress_ends_each_stage_and_shows_no_cells():
    class Card(Board):
        def follow(self):
            pass

        def end(self, outcome):
            self.shown = list(tables(outcome))

    fit, plain = hd.feols(SUNAB, staggered(), progress=(card := Card())), Card()
    assert all(own["finished"] for own in card.state()["stages"])
    hd.feols("y ~ x", staggered(), progress=plain)
    assert (len(card.shown), len(plain.shown), len(list(tables(fit)))) == (0, 1, 1)


def test_only_the_models_with_sunab_lose_the_early_cohorts():
    frame = staggered().query("year >= 2002")
    plain, events = hd.feols("y ~ csw(x, sunab(cohort, year)) | unit + year", frame).values()
    assert plain.nobs - events.nobs == events.dropped.always_treated > 0


def test_on_a_cluster_in_pieces(cluster, tmp_path):
    folder = write_parts((frame := staggered()).sample(frac=1, random_state=0), tmp_path / "rows", 3)
    for estimator in ("saturated", "did2s"):
        wanted = hd.event_study(frame, "y", "unit", "year", "cohort", "x", estimator=estimator, att=False)
        with shard_rows(200), in_pieces(5):
            found = hd.event_study(folder, "y", "unit", "year", "cohort", "x", None, estimator, False, client=cluster)
        assert str(found) == str(wanted)


@both_layouts
@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (lambda own: own[own.cohort > 0], SUNAB, r"no control group.*subset=.year < 2006."),
        (lambda own: own.assign(cohort=own.cohort.mask(own.cohort == 0)), SUNAB, r"cohort.fillna\(np.inf\)"),
        (
            lambda own: own.assign(cohort=own.cohort * own.treated),
            SUNAB,
            r"varies within \d+ of the 60 levels of 'unit'",
        ),
        (lambda own: own.assign(cohort=own.cohort % 2000), SUNAB, "no cohort is seen both"),
        (lambda own: own[(own.cohort > 0) | (own.year < 2006)], SUNAB, "not identified.*no control units"),
        (
            lambda own: own[(own.cohort > 0) | (own.year < 2006)],
            "y ~ sunab(cohort, year) + C(year) | unit",
            "not identified.*no control units",
        ),
        (lambda own: own, "y ~ sunab(cohort, year) + i(unit, year) | unit + year", "not identified.*a trend for each"),
        (lambda own: own, "y ~ sunab(cohort, year) + treated | unit + year", "not identified"),
        (lambda own: own.assign(year=own.year - 2000, cohort=own.cohort % 2000), SUNAB, "0 could mean never treated"),
        (lambda own: own.assign(cohort="a"), SUNAB, "holds text"),
        (lambda own: own.assign(cohort=pd.Timestamp("2004")), SUNAB, "cannot be compared"),
        (lambda own: own, "y ~ sunab(cohort, year):x | unit", "a term by itself"),
        (lambda own: own, "y ~ sunab(cohort, year, ref=0)", "before treatment"),
        (lambda own: own, "y ~ sunab(year, year)", "two columns"),
        (lambda own: own, "y ~ i(since, bin=3)", "two end points"),
        (lambda own: own, "y ~ i(since, bin={1: [99]})", "is empty"),
    ],
)
def test_a_sunab_that_cannot_be_fitted_says_why(change, formula, message):
    with pytest.raises(hd.HdfeError, match=message):
        hd.feols(formula, change(staggered()))


@both_layouts
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda own: own.assign(treated=1), "no controls"),
        (lambda own: own.assign(treated=0), "no row is treated"),
        (lambda own: own.assign(treated=own.cohort > 0), "no treated rows with controls"),
        (lambda own: own.assign(treated=own.cohort), "neither 0 nor 1"),
        (
            lambda own: own.assign(treated=(own.unit > 900) & own.year.between(2003, 2005)),
            "switches off.*reversible=True",
        ),
        (lambda own: own.assign(x=own.treated * own.x), "the control 'x' is collinear"),
        (lambda own: own[(own.treated == 1) | ((own.cohort == 0) == (own.year > 2002))], "do not connect"),
    ],
)
def test_two_stages_that_cannot_be_fitted_say_why(change, message):
    with pytest.raises(hd.DataError, match=message):
        hd.did2s(change(staggered()), *STAGES)


def test_a_gap_in_the_second_stage_does_not_cost_the_first_its_controls():
    frame, stages = staggered().assign(gappy=lambda own: own.since.mask(own.cohort == 0)), ("y", "x | unit + year")
    frame.loc[::17, "x"] = np.nan
    lost = frame.query("cohort == 0").x.count()
    with pytest.raises(hd.DataError, match=rf"'gappy' is missing or infinite on {lost} untreated rows.*fillna"):
        hd.did2s(frame, *stages, "i(gappy, ref=-1)", "treated", "unit")
    with pytest.raises(hd.DataError, match="'x' is missing or infinite"):
        hd.did2s(frame, *stages, "treated:log(x)", "treated", "unit")
    filled, wanted = (
        hd.did2s(frame, *stages, f"i({own}, ref=[-1, np.inf])", "treated", "unit").tidy()
        for own in ("gappy.fillna(np.inf)", "since")
    )
    np.testing.assert_allclose(filled, wanted)


def test_trends_are_identified_by_a_second_reference():
    frame, formula = staggered(share=1), "y ~ sunab(cohort, year, ref=[-1, -2]) + i(unit, year) | unit + year"
    ours, mirrored = (hd.feols(formula, own).aggregate().tidy() for own in (frame, frame.assign(unit=-frame.unit)))
    np.testing.assert_allclose(ours, mirrored, rtol=1e-6)


def test_a_negative_cohort_near_the_periods_is_a_control_with_a_note():
    frame = staggered().assign(year=lambda own: own.year - 1999)
    for code, count in {-3: 1, 0: 0, -1000: 0}.items():
        fit = hd.feols(SUNAB, frame.assign(cohort=(frame.cohort - 1999).mask(frame.cohort == 0, code)))
        assert " ".join(fit.notes).count(f"Taken as never treated: cohort = {code}.") == count


@pytest.mark.parametrize(
    ("form", "is_known"),
    [
        ("Q{part}{year}", False),
        ("{part}/{year}", False),
        ("{year}m{month}", False),
        ("{year}Q{part}", True),
        ("w{at}", True),
    ],
)
def test_text_periods_are_tested_only_if_the_alphabet_is_their_order(form, is_known):
    frame = staggered()
    names = [form.format(at=at, year=2010 + at // 4, part=at % 4 + 1, month=at % 4 + 9) for at in range(8)]
    chosen = pd.Categorical.from_codes(frame.year - 2000, names, ordered=True)
    ordered, text = (
        hd.feols(f"y ~ i(time, x, ref={names[3]!r}) | unit", frame.assign(time=own))
        for own in (chosen, chosen.astype(str))
    )
    assert ordered.pretrend_test().tested == tuple(f"time::{own}:x" for own in names[:3])
    if is_known:
        assert text.pretrend_test().tested == ordered.pretrend_test().tested
    else:
        with pytest.raises(hd.FormulaError, match="text in alphabetical order"):
            text.pretrend_test()


def test_a_treatment_may_be_declared_reversible():
    frame = staggered().assign(treated=lambda own: own.treated * (own.year < 2007))
    wanted = two_stages(frame, ["x"], ["unit", "year"], frame[["treated"]].to_numpy(float), "unit", None)[0]
    np.testing.assert_allclose(hd.did2s(frame, *STAGES, reversible=True).coef(), wanted)


def test_time_is_found_inside_a_combined_effect_and_is_not_guessed():
    frame = staggered(share=1).assign(group=lambda own: own.unit % 2, off=lambda own: own.treated * (own.year < 2007))
    stages = "y", "0 | unit + state + group^year", "treated"
    assert hd.did2s(frame, *stages, "treated", "unit").cohorts().index.tolist() == ["2002", "2004", "2006", "never"]
    with pytest.raises(hd.DataError, match="switches off"):
        hd.did2s(frame, *stages, "off", "unit")
    foreign = frame.rename(columns={"year": "anno"}), "y", "0 | unit + group^anno", "off", "off", "unit"
    assert "not checked for switching off" in hd.did2s(*foreign).notes[0]
    with pytest.raises(hd.DataError, match="switches off"):
        hd.did2s(*foreign, panel_id=("unit", "anno"))


def test_periods_since_treatment_need_no_period_zero():
    frame = staggered().query("since != 0").assign(since=lambda own: own.since.mask(own.cohort == 0, -1000))
    ours, theirs = (hd.feols(own, frame).tidy() for own in (SUNAB.replace("year)", "since)"), SUNAB))
    np.testing.assert_allclose(ours, theirs, atol=1e-9)


def test_two_way_effects_in_a_biennial_panel_start_from_the_period_before():
    frame = staggered().query("year % 2 == 0")
    found = hd.event_study(frame, "y", "unit", "year", "cohort", att=False)
    np.testing.assert_allclose(
        found.tidy(), hd.feols("y ~ i(since, ref=[-2, inf]) | unit + year", frame, BY_UNIT).tidy()
    )


@pytest.mark.parametrize(
    "zeros", ["cohort == 2004 and since >= 0", "cohort == 2002 and since == 1", "cohort == 2004 and since == -1"]
)
def test_an_infinite_effect_is_not_left_out_of_an_average(zeros):
    frame = staggered()
    with pytest.raises(hd.DataError, match="effects are infinite"):
        hd.fepois(SUNAB, frame.assign(y=frame["count"] * ~frame.eval(zeros)))


def test_which_coefficients_come_before_treatment():
    frame = staggered().assign(
        day=lambda own: pd.to_datetime(own.year.astype(str)), since=lambda own: own.since.replace(np.inf, -np.inf)
    )
    dated = hd.feols("y ~ i(day, x, ref='2002-01-01') | unit", frame)
    for before, count in {None: 2, "2005-01-01": 4, "2005-06-01": 5, pd.Timestamp("2005"): 4}.items():
        assert len(dated.pretrend_test(before=before).tested) == count
    with pytest.raises(hd.FormulaError, match="is not like the levels"):
        dated.pretrend_test(before=2005)
    binned = hd.feols("y ~ i(since, ref=-3, bin={'post': range(9)})", frame)
    assert binned.pretrend_test().tested == tuple(f"since::-{own}" for own in (6, 5, 4, 2, 1))
    several = hd.event_study(frame, "y", "unit", "year", "cohort", "sw0(x)", estimator="saturated")
    assert [len(fit.pretrend_test().tested) for fit in several.values()] == [5, 5]
