"""Event studies and variance components through the GPU back end."""

import hdfe_dask as hd
from tests.gpu.test_likelihoods import local_effect, on_both  # noqa: F401
from tests.support.data import careers, staggered


def test_event_studies(gpu):
    frame = staggered(units=40, periods=10).query("year > 2000 and (year > 2001 or cohort != 2002)")

    def results(**where):
        stages = "~ x | unit + year", "~ i(since, ref=[-1, inf], bin=[-2, 2])"
        with hd.dataset(frame, **where) as held:
            return [
                hd.event_study(held, "y", "unit", "year", "cohort", estimator="saturated", att=False).tidy(),
                hd.event_study(held, "y", "unit", "year", "cohort", estimator="did2s").tidy(),
                hd.did2s(held, "y", *stages, "treated", "state", "w").tidy(),
            ]

    on_both(results)


def test_variance_components(gpu):
    def results(**where):
        formula = "y ~ x | worker + firm + year"
        with hd.dataset(careers(workers=90, firms=20), **where) as held:
            found = (hd.variance_components(formula, held, method=own, draws=20, seed=0) for own in ("exact", "random"))
            return [*(own.tidy() for own in found), hd.feols(formula, held).connected_set().sizes]

    on_both(results)
