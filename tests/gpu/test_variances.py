"""The further variances and tests through the GPU back end."""

import hdfe_dask as hd
from tests.gpu.test_likelihoods import local_effect, on_both  # noqa: F401
from tests.inference.test_kernel_errors import KINDS
from tests.support.data import located

VARIANCES = [*KINDS.values(), ("HC3", {}), ("HC2", {"draws": 20}), ({"CR2": "cohort"}, {}), ({"CR2": "region"}, {})]


def test_every_variance(gpu):
    def results(**where):
        with hd.dataset(located(workers=40).sort_values("worker"), **where) as held:
            fit = hd.feols("y ~ x1 * x2 | worker + firm", held, weights="w")
            instrumented = hd.feols("y ~ x1 | worker | d1 ~ z1 + z2", held, "NW", vcov_kwargs=KINDS["NW"][1])
            return [
                *(fit.with_vcov(*own).tidy() for own in VARIANCES),
                fit.partial_effects().tidy(),
                instrumented.iv_diagnostics(),
            ]

    on_both(results)
