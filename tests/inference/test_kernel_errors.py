"""Newey-West, Driscoll-Kraay and Conley errors."""

import pickle

import numpy as np
import pandas as pd
import pytest

import hdfe_dask as hd
from hdfe_dask.inference import spatial
from hdfe_dask.partitioning import plan
from hdfe_dask.reduce import keyed
from tests.support import dense
from tests.support.data import located, shard_rows, write_parts

PLACE = {"lat": "lat", "lon": "lon", "cutoff": 70}
KINDS = {
    "NW": ("NW", {"time_id": "year", "panel_id": "worker"}),
    "NW by another unit": ("NW", {"time_id": "year", "panel_id": "worker^region", "lag": 4}),
    "DK": ("DK", {"time_id": "year"}),
    "DK past the last period": ("DK", {"time_id": "year", "lag": 30}),
    "triangular": ("conley", PLACE),
    "spherical": ("conley", PLACE | {"distance": "spherical"}),
}
each_kind = pytest.mark.parametrize(("vcov", "options"), KINDS.values(), ids=KINDS)


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    """With a local effect, and with the sums in several ranges."""
    monkeypatch.setattr(plan, "FEW_LEVELS", 0)
    monkeypatch.setattr(keyed, "_SMALL_BYTES", 0)


@each_kind
@pytest.mark.parametrize(("seed", "effects"), list(enumerate([[], ["worker", "firm"], ["firm[t]", "year"]])))
def test_linear_fits_equal_the_sum_over_all_pairs(vcov, options, seed, effects):
    frame, bar = located(seed), " | " + " + ".join(effects) if effects else ""
    with shard_rows(110):
        fit = hd.feols(
            f"y ~ x1 + x2{bar}",
            frame.sort_values("worker") if seed % 2 else frame,
            vcov,
            vcov_kwargs=options,
            weights="w",
        )
    dense.assert_covariance(fit, dense.linear(frame, "y", ["x1", "x2"], effects, "w").covariance(vcov, **options))


def test_instruments_and_likelihoods_on_a_held_dataset():
    frame, effects = located(3), ["worker", "year"]
    models = [
        dense.linear(frame, "y", ["d1", "x1"], effects, "w", ["z1", "z2"]),
        dense.poisson(frame, "count", ["x1", "x2"], effects, "w"),
    ]
    with shard_rows(150), hd.dataset(frame) as held:
        fits = [
            hd.feols("y ~ x1 | worker + year | d1 ~ z1 + z2", held, weights="w"),
            hd.fepois("count ~ x1 + x2 | worker + year", held, weights="w"),
        ]
        for vcov, options in KINDS.values():
            for fit, model in zip(fits, models, strict=True):
                dense.assert_covariance(fit.with_vcov(vcov, options), model.covariance(vcov, **options))


def test_on_a_cluster_from_files_and_saved(cluster, tmp_path):
    frame = located(4)
    folder, model = write_parts(frame, tmp_path / "parts", 3, "csv"), dense.linear(frame, "y", ["x1"], ["firm"])
    with shard_rows(110), hd.dataset(folder, client=cluster, panel_id=("worker", "year")) as held:
        for name in ("NW", "DK", "spherical"):
            vcov, options = KINDS[name]
            fit = hd.feols("y ~ x1 | firm", held, vcov, vcov_kwargs=options if vcov == "conley" else None)
            dense.assert_covariance(fit, model.covariance(vcov, **options))
            for again in (hd.load(fit.to_dict()), pickle.loads(pickle.dumps(fit))):
                assert str(again) == str(fit)
            dense.assert_covariance(hd.load(fit.to_dict()).with_data(frame), fit.covariance().to_numpy())
    assert "Conley: 70 km" in hd.etable(fit)


def test_the_fit_says_what_it_did():
    fit = hd.feols("y ~ x1", located(), "NW", vcov_kwargs=KINDS["NW"][1])
    assert "Newey-West within worker, lag 1 on year (12)" in str(fit)
    assert (fit.variance.df, fit.variance.lag, fit.variance.periods) == (11, 1, 12)
    assert "errors too small" in fit.with_vcov("DK", {"time_id": "year", "lag": 12}).notes[-1]
    assert not fit.with_vcov("NW", KINDS["NW"][1] | {"lag": 12}).notes
    odd = hd.feols(
        "y ~ x1", located().rename(columns={"year": "the year", "worker": "a^b"}), "NW", panel_id=("a^b", "the year")
    )
    assert odd.se().equals(fit.se()) and str(hd.load(odd.to_dict())) == str(odd)
    plain = fit.with_vcov("NW", KINDS["NW"][1], ssc=hd.ssc(k_adj=False, G_adj=False))
    assert (fit.se() / plain.se()).to_numpy() ** 2 == pytest.approx(12 / 11 * (fit.nobs - 1) / (fit.nobs - 2))


TIMES = {
    "dates": lambda year: pd.to_datetime(year.astype(str)).dt.date,
    "zoned timestamps": lambda year: pd.to_datetime(year.astype(str)).dt.tz_localize("Asia/Tokyo"),
    "periods": lambda year: pd.PeriodIndex(year.astype(str), freq="Q"),
    "negative fractions": lambda year: (year - 2007) / 12,
    "months as text": lambda year: [f"{own // 12 + 1800}m{own % 12 + 1}" for own in year],
    "hours as text": lambda year: [f"2020-01-{own // 24 - 80:02} {own % 24:02}:30" for own in year],
    "categories": lambda year: year.astype("category"),
}


def test_times_of_any_type_count_by_rank():
    frame = located()
    model, frame = (
        dense.linear(frame, "y", ["x1"]),
        frame.assign(**{f"t{at}": own(frame.year) for at, own in enumerate(TIMES.values())}),
    )
    with hd.dataset(frame) as held:
        for at in range(len(TIMES)):
            for vcov, options in (KINDS["NW"], KINDS["DK"]):
                fit = hd.feols("y ~ x1", held, vcov, vcov_kwargs=options | {"time_id": f"t{at}"})
                dense.assert_covariance(fit, model.covariance(vcov, **options))


@pytest.mark.parametrize("lag", [0, 7, 200])
def test_a_series_whose_lags_cross_many_ranges(lag):
    frame = located().assign(moment=lambda own: np.random.default_rng(0).permutation(len(own)) ** 2)
    with shard_rows(60):
        fit = hd.feols("y ~ x1", frame, "NW", vcov_kwargs={"time_id": "moment", "lag": lag})
    dense.assert_covariance(fit, dense.linear(frame, "y", ["x1"]).covariance("NW", time_id="moment", lag=lag))


def test_frequency_weights_equal_repeated_rows():
    frame = located()
    for vcov, options in (KINDS["DK"], KINDS["triangular"]):
        fit = hd.feols("y ~ x1 | firm", frame, vcov, vcov_kwargs=options, weights="n", weights_type="fweights")
        repeated = dense.linear(frame.loc[frame.index.repeat(frame.n)], "y", ["x1"], ["firm"])
        dense.assert_covariance(fit, repeated.covariance(vcov, **options))


REGIONS = {
    "the date line": lambda rng, n: (rng.uniform(-4, 4, n), (rng.uniform(175, 185, n) + 180) % 360 - 180, 150),
    "0 to 360": lambda rng, n: (rng.uniform(50, 58, n), rng.uniform(-6, 6, n) % 360, 150),
    "the north pole": lambda rng, n: (np.minimum(rng.uniform(85, 90.3, n), 90), rng.uniform(-180, 180, n), 130),
    "a grid at the south pole": lambda rng, n: (rng.integers(-90, -80, n), 30 * rng.integers(-6, 7, n), 250),
    "one parallel": lambda rng, n: (np.full(n, 61.5), rng.uniform(-180, 180, n), 900),
    "half of the globe": lambda rng, n: (rng.uniform(-90, 90, n), rng.uniform(-180, 180, n), 11_000),
    "metres": lambda rng, n: (48 + rng.random(n) / 1e3, 2 + rng.random(n) / 1e3, 0.02),
}


@pytest.mark.parametrize("region", REGIONS)
def test_conley_anywhere_on_the_globe(region, monkeypatch):
    monkeypatch.setattr(spatial, "_TESTS_FOR_A_STRIP", 1)
    frame = located(rows=700, workers=400)
    frame["lat"], frame["lon"], cutoff = REGIONS[region](np.random.default_rng(1), len(frame))
    for distance in ("triangular", "spherical"):
        options = PLACE | {"cutoff": cutoff, "distance": distance}
        fit = hd.feols("y ~ x1 + x2", frame, "conley", vcov_kwargs=options)
        dense.assert_covariance(fit, dense.linear(frame, "y", ["x1", "x2"]).covariance("conley", **options), 1e-9)


def test_points_of_a_grid_that_are_just_the_cutoff_apart_are_near():
    frame = located().assign(lat=lambda own: 45 + own.firm / 10, lon=lambda own: 20 * own.n)
    fit = hd.feols("y ~ x1", frame, "conley", vcov_kwargs=PLACE | {"cutoff": 11.1})
    dense.assert_covariance(fit, dense.linear(frame, "y", ["x1"]).covariance("conley", **PLACE | {"cutoff": 11.2}))


def test_an_indefinite_conley_variance_is_repaired_with_a_note():
    frame, options = located(), PLACE | {"cutoff": 400}
    fit = hd.feols("y ~ x1 + x2 + z1 + z2", frame, "conley", vcov_kwargs=options)
    assert "Conley variance was not positive semidefinite" in fit.notes[-1]
    dense.assert_covariance(fit, dense.linear(frame, "y", ["x1", "x2", "z1", "z2"]).covariance("conley", **options))


def test_rows_outside_the_sample_are_not_judged_and_give_no_period():
    frame = located().assign(lat=lambda own: own.lat.where(own.year != 2003, 999))
    model = dense.linear(frame[frame.year != 2003], "y", ["x1"])
    with hd.dataset(frame) as held:
        hd.feols("y ~ x1", held)
        for vcov, options in (KINDS["NW"], KINDS["DK"], KINDS["triangular"]):
            fit = hd.feols("y ~ x1", held, vcov, vcov_kwargs=options, subset="year != 2003")
            dense.assert_covariance(fit, model.covariance(vcov, **options))


@pytest.mark.parametrize(
    ("vcov", "options", "message"),
    [
        ("DK", None, "need the column of time.*time_id"),
        ("NW", {"time": "year"}, "no 'time'.*Did you mean 'time_id'"),
        ("NW", {"time_id": "yaer"}, "Did you mean 'year'"),
        ("hetero", {"lag": 2}, "goes with vcov='NW' or 'DK'"),
        ("DK", {"time_id": "year", "lag": -1}, "lag=-1.*whole number"),
        ("DK", {"time_id": ["year", "firm"]}, "must name one column"),
        ("DK", {"time_id": "decimal"}, r"text such as '20\d\d\.5', whose order is not known"),
        ("DK", {"time_id": "kind"}, "text such as '[abc]', whose order is not known"),
        ("DK", {"time_id": "term"}, r"text such as '20\d\dF1', whose order is not known"),
        ("DK", {"time_id": "mixed"}, r"periods of several kinds \('M', 'Q'\)"),
        ("DK", {"time_id": "one"}, "only one value of the time"),
        ("NW", {"time_id": "year"}, r"Several rows have year = 20\d\d.*panel_id"),
        ("NW", {"time_id": "year", "panel_id": "kind"}, r"Several rows have kind = [abc] and year = 20\d\d.*vcov='DK'"),
        ("conley", {"lat": "lat", "lon": "lon"}, "need cutoff"),
        ("conley", PLACE | {"cutoff": 0}, "positive number of kilometres"),
        ("conley", PLACE | {"distance": "flat"}, "distance='flat' is not known"),
        ("conley", PLACE | {"lat": "far"}, "latitude 'far' holds 120, and must lie between -90 and 90.*swapped"),
        ("conley", PLACE | {"lon": "year"}, "longitude 'year' holds 20"),
        ("conley", PLACE | {"lat": "kind"}, "'kind' is not a column of numbers"),
    ],
)
def test_bad_input_names_the_cause_and_the_cure(vcov, options, message):
    frame = located().assign(one=1, far=120, decimal=lambda own: (own.year + 0.5).astype(str))
    for name, letters in {"term": "SF", "mixed": "Qm"}.items():
        frame[name] = [f"{own // 2 * 2}{letters[own % 2]}1" for own in frame.year]
    with pytest.raises(hd.HdfeError, match=message):
        hd.feols("y ~ x1", frame, vcov, vcov_kwargs=options)


def test_what_cannot_keep_the_sample_or_the_model_is_refused():
    frame = located().assign(lat=lambda own: own.lat.where(own.firm > 0))
    assert hd.feols("y ~ x1", frame, "conley", vcov_kwargs=PLACE).dropped.missing == (frame.firm == 0).sum()
    for fit in (hd.feols("y ~ x1", frame), hd.fepois("count ~ x1", frame)):
        with pytest.raises(hd.DataError, match="coordinates are missing in rows that this fit used"):
            fit.with_vcov("conley", PLACE)
    with pytest.raises(hd.FormulaError, match="Frequency weights repeat rows"):
        hd.feols("y ~ x1", frame, "NW", vcov_kwargs=KINDS["NW"][1], weights="n", weights_type="fweights")
    with pytest.raises(hd.FormulaError, match="conditional logit has no DK errors"):
        hd.clogit("I(y > 0) ~ x1 | firm", frame, "DK")
    with pytest.raises(hd.FormulaError, match="conditional logit has no DK errors"):
        hd.clogit("I(y > 0) ~ x1 | firm", frame).with_vcov("DK", {"time_id": "year"})


def test_a_cutoff_that_spans_the_region_gives_no_stars_and_says_why():
    frame, options = located(), PLACE | {"cutoff": 5000}
    fit = hd.feols("y ~ x1", frame, "conley", vcov_kwargs=options)
    assert "the cutoff is too long, so their tests mean nothing: Intercept, x1" in fit.notes[-1]
    table = hd.etable([fit, fit.with_vcov("iid")], type="df")
    assert [own.count("*") for own in table.loc["x1"]] == [0, 3]
    assert list(table.iloc[table.index.get_indexer_for(["x1"])[0] + 1].map(bool)) == [False, True]
    assert "stands alone" in hd.etable(fit) and "stands alone" not in hd.etable(fit.with_vcov("iid"))
