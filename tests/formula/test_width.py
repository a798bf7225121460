"""The limit of columns is applied before the terms are coded, and never to a design that is within it."""

import formulaic
import numpy as np
import pandas as pd
import pytest

import hdfe_dask as hd
from hdfe_dask.formula import width
from hdfe_dask.partitioning import binding, partitioned, samples


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    numbers = {name: rng.normal(size=400) for name in ("y", "x", "z")}
    words = {name: rng.choice(list("pqrs")[:count], 400) for name, count in {"a": 2, "b": 3, "c": 4}.items()}
    return pd.DataFrame(numbers | words | {f"h{at}": rng.integers(2, size=400) for at in range(60)})


def crossed(start, stop):
    return ":".join(f"C(h{at})" for at in range(start, stop))


@pytest.mark.parametrize(
    "terms",
    [
        f"{crossed(0, 12)} + x:{crossed(0, 12)}",
        f"{crossed(0, 12)} + {crossed(1, 13)}",
        f"poly(x, 3):{crossed(0, 11)}",
        f"sw({crossed(0, 12)}, x:{crossed(0, 12)})",
        crossed(0, 60),
    ],
    ids=["slopes", "overlap", "basis", "stepwise", "long"],
)
def test_a_wide_design_is_refused_before_it_is_coded(table, terms, monkeypatch):
    monkeypatch.setattr(binding, "distinct_products", lambda *_: pytest.fail("the terms were coded"))
    with pytest.raises(hd.FormulaError, match="more than 5,000 columns"):
        hd.feols(f"y ~ {terms}", table)


@pytest.mark.parametrize(
    "terms", ["a:b + x:a:b", "a:b + b:c", "a * b * x", "x:a + z:a + x:z:c", "x + poly(z, 3):b:a + c", "a:b:c + a + x:b"]
)
def test_the_bound_is_the_number_of_formulaics_columns(table, terms, monkeypatch):
    columns = formulaic.model_matrix(terms, table).shape[1] - 1
    for module in (binding, partitioned, samples):  # leaves the bound as the only check
        monkeypatch.setattr(module, "check_width", lambda *_: 100)
    monkeypatch.setattr(width, "MOST_COLUMNS", columns)
    assert len(hd.feols(f"y ~ {terms}", table).coef()) == columns + 1
    monkeypatch.setattr(width, "MOST_COLUMNS", columns - 1)
    with pytest.raises(hd.FormulaError, match="which is the limit"):
        hd.feols(f"y ~ {terms}", table)
