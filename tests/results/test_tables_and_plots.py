import csv
import io

import matplotlib
import numpy as np
import pytest

import hdfe_dask as hd

matplotlib.use("agg")


@pytest.fixture
def fits(frame):
    return hd.feols("y ~ csw(x1, i(year, x2, ref=2002)) | sw0(firm)", frame, {"CRV1": "firm"})


def test_a_table_has_each_fit_in_a_column(fits):
    table, last = hd.etable(fits, "df"), list(fits.values())[-1]
    assert table.loc["firm effects"].tolist() == ["no", "no", "yes", "yes"]
    assert table.iloc[table.index.get_loc("x1") + 1, -1] == f"({last.se()['x1']:.4g})"
    assert table.loc["x1", "(4)"] == f"{last.coef()['x1']:.4g}***"
    assert "year::" not in hd.etable(fits, drop="year")
    assert len({len(line) for line in hd.etable(fits).splitlines()[:-2]}) == 1


def test_names_stay_text(frame):
    names = {"x1": "<script>", "x2": "a_b%", "w": "=1+1", "n": r"$\x|y$"}
    fit = hd.feols(f"y ~ {' + '.join(f'`{name}`' for name in names.values())}", frame.rename(columns=names))
    assert all("<script>" not in hd.etable(fit, form) for form in ("html", "md", "tex"))
    assert r"a\_b\%" in hd.etable(fit, "tex")
    assert r"\$\textbackslash{}x\textbar{}y\$" in hd.etable(fit, "tex")
    assert "'=1+1" in [row[0] for row in csv.reader(io.StringIO(hd.etable(fit, "csv")))]
    figure = hd.coefplot(fit)
    figure.savefig(io.BytesIO())
    assert figure.axes[0].get_yticklabels()[-1].get_text() == r"\$\x|y\$"


def test_iplot_puts_the_reference_at_zero(fits):
    fit = list(fits.values())[-1]
    ax = hd.iplot(fit).axes[0]
    np.testing.assert_allclose(
        ax.containers[0][0].get_ydata(orig=False), np.insert(fit.coef()[1:].to_numpy(), 2, np.nan)
    )
    assert [2002, 0] in [line.get_xydata()[0].tolist() for line in ax.lines]
    with pytest.raises(hd.FormulaError, match=r"needs an i\(\) term"):
        hd.iplot(fits)
