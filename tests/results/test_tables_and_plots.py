import csv
import html
import io
import shutil
import subprocess

import matplotlib
import numpy as np
import pandas as pd
import pytest

import hdfe_dask as hd
from tests.support.data import careers, staggered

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


def test_results_come_in_any_container_with_their_headings(fits):
    one, two, *_ = fits.values()
    wanted = hd.etable([one, two], "tex", model_heads=["A", "B"])
    assert (
        wanted == hd.etable({"A": one, "B": two}, type="tex") == hd.etable(one, two, "tex", model_heads="A B".split())
    )
    assert hd.etable(fits=[one], type="csv") == hd.etable(models=(one,), type="csv")
    assert " & A & B " in wanted
    assert fits.etable() == hd.etable(fits)


def test_labels_order_and_one_row_for_an_interaction(frame):
    fits = [
        hd.feols("y ~ x1:kind + x2 + x1:x2 + i(year, x2, ref=2000) | firm[w] + cohort^region", frame, weights="n"),
        hd.feols("y ~ x2:x1 + C(year) | firm + cohort[[w]]", frame, {"CRV1": "firm"}, subset="n > 1"),
    ]
    words = {"y": "Pay", "x1": "One", "kind": "Kind", "year": "Year", "region": "Area", "firm": "Firm"}
    options = {"keep": [r"\[(T\.)?(b|2002)\]", "::2001", "x2:x1"], "order": "2001", "felabels": {"firm": "Employer"}}
    table = hd.etable(fits, "df", labels=words, coef_fmt="b:.3f", **options)
    assert list(table.index[:13]) == [
        "Outcome", "Sample", "Year = 2001 × x2", "One × Kind = b", "Year = 2002", "One × x2", "Employer",
        "Slopes on w by Firm", "cohort × Area effects", "Slopes on w by cohort", "Weights", "Std. errors",
        "Observations",
    ]  # fmt: skip
    assert table.loc["One × x2"].tolist() == [f"{fits[0].coef()['x1:x2']:.3f}", f"{fits[1].coef()['x2:x1']:.3f}"]
    assert table.loc[["Outcome", "Sample", "Weights", "Std. errors"]].to_numpy().tolist() == [
        ["Pay", "Pay"], ["all", "n > 1"], ["n", "none"], ["iid", "CRV1: Firm"],
    ]  # fmt: skip
    assert not any(":x" in name for name in hd.etable(fits, "df", drop=["x2:x1", "year"]).index)


def test_an_effect_has_one_row_however_it_is_written_and_names_match_themselves(frame):
    effects = ["region^year + cohort[w, x2]", "year^region + cohort[w]"]
    fits = [hd.fepois(f"n ~ log(w) + I(x1 ** 2) + x1 | {own}", frame, offset="x2") for own in effects]
    table = hd.etable(fits, "df", keep=["I(x1 ** 2)", "log(w)"], coef_fmt="b", labels={"n": "Two\nlines"})
    assert list(table.index[2:4]) == ["I(x1 ** 2)", "log(w)"]
    assert table.iloc[4:9].agg(" ".join, axis=1).to_dict() == {
        "region^year effects": "yes yes", "cohort effects": "yes yes", "Slopes on w by cohort": "yes yes",
        "Slopes on x2 by cohort": "yes no", "Offset": "x2 x2",
    }  # fmt: skip
    assert table.loc["Outcome", "(1)"] == "Two lines"
    assert "log(w)" not in hd.etable(fits, drop="log(w)")
    coded = hd.feols("y ~ poly(x1, 2) + C(kind, contr.sum)", frame)
    assert " = " not in hd.etable(coded, cat_template="{variable} = {value}")
    assert len(hd.coefplot(coded, keep=["Intercept", "poly"]).axes[0].get_yticks()) == 3


def test_an_interaction_goes_by_either_spelling(frame):
    fits = [hd.feols(f"y ~ {own}", frame) for own in ("x1 * x2", "x2 * x1")]

    def ticks(**options):
        return [own.get_text() for own in hd.coefplot(fits, **options).axes[0].get_yticklabels()]

    assert ticks(drop="x2:x1") == ["Intercept", "x1", "x2"]
    assert ticks(keep="x2:x1", labels={"x2:x1": "Both"}) == ["Both"]
    assert "Both" in hd.etable(fits, "df", labels={"x2:x1": "Both"}).index


def test_a_table_tells_the_kinds_of_weights_apart_and_no_file_gets_another_kind(frame, tmp_path):
    fits = [hd.feols("y ~ x1", frame, weights="n", weights_type=own) for own in ("aweights", "fweights")]
    assert hd.etable(fits, "df").loc["Weights"].tolist() == ["n", "n (frequency)"]
    with pytest.raises(hd.FormulaError, match="names no kind of table"):
        hd.etable(fits, file_name=tmp_path / "table.xlsx")
    assert not list(tmp_path.iterdir())
    assert r"""(``Pay") and ``hours" """ in hd.etable(fits, "tex", labels={"x1": '("Pay") and "hours"'})


def test_formats_stars_and_custom_statistics(frame):
    fit = hd.feols("y ~ x1 + w", frame)
    b, se, t, p, low, high = fit.tidy().loc["w"]

    def cell(**options):
        return hd.etable(fit, "df", **options).loc["w"].item()

    assert cell(coef_fmt="b (se)", signif_code=[p / 2, (1 + p) / 2, (2 + p) / 3], digits=3) == f"{b:#.3g}** ({se:#.3g})"
    assert cell(coef_fmt="[ci95l:.2f, ci95u:.2f] t:.1f p:.2f") == f"[{low:.2f}, {high:.2f}] {t:.1f} {p:.2f}"
    assert cell(coef_fmt="b:.1f {own}", custom_stats={"own": [[1, 2, 3]]}) == f"{b:.1f} {{3}}"
    assert "*" not in hd.etable(fit, signif_code=[])
    assert hd.etable(fit, "df", custom_stats={"Mean": [0.25]}).loc["Mean"].item() == "0.2500"
    for options in ({"coef_fmt": "beta"}, {"model_heads": []}, {"signif_code": [5]}, {"labels": ["a"]}, {"keep": "("}):
        with pytest.raises(hd.FormulaError, match=next(iter(options))):
            hd.etable(fit, **options)


def test_every_kind_of_estimate_has_a_column(frame):
    logit = hd.feglm("I(y > 0) ~ x1 + x2 | firm", frame, "logit", {"CRV1": "firm"})
    components = hd.variance_components("y ~ 1 | worker + firm", careers())
    drawn = hd.subsample_jackknife("mean(x1)", frame, size=20, count=20, seed=0)
    results = [effects := logit.partial_effects(), logit.delta("x1 / x2"), drawn, components]
    table = hd.etable([*results, hd.best_subset("y ~ x1 + x2", frame, seed=0)], "df", coef_fmt="b:.5f (se:.5f)")
    assert table.loc["Model"].tolist() == [
        "Logit, average effects",
        "Logit",
        "Subsample jackknife",
        "Plug-in",
        "Leave-out",
        "Least squares",
    ]
    assert table.loc["x1", "(1)"] == f"{effects.coef()['x1']:.5f} ({effects.se()['x1']:.5f})"
    assert table.loc["var(firm)", "(5)"] == f"{components.corrected['var(firm)']:.5f}"
    assert table.loc[["firm effects", "Std. errors", "Observations"], "(1)"].tolist() == ["yes", "CRV1: firm", "600"]
    assert len(hd.coefplot(results).axes[0].containers) == 5


WORDS = r"<b>a_b & 5% $x$ #1 \end{table} ^~ {c} [d] *e* `f` -- é β ≥ |"


def awkward(frame, **options):
    given = {"labels": {"x1": WORDS, "y": WORDS}, "felabels": {"firm": WORDS}, "custom_stats": {WORDS: [WORDS]}}
    fit = hd.feols("y ~ x1 * x2 | firm", frame)
    return hd.etable({WORDS: fit}, caption=WORDS, notes=[WORDS, "# two"], tab_label="tab:a_b", **given, **options)


def test_the_users_words_stay_text_in_html_and_markdown(frame):
    from markdown_it import MarkdownIt

    assert "<b>" not in awkward(frame, type="html")
    assert html.unescape(awkward(frame, type="html")).count(WORDS) == 9
    assert awkward(frame)._repr_html_() == awkward(frame, type="html")
    rendered = MarkdownIt().enable("table").render(awkward(frame))
    assert html.unescape(rendered).count(WORDS) == 9
    assert not any(tag in rendered for tag in ("<b>", "<em>", "<code>", "<h1>"))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_latex_compiles(frame, fits, tmp_path):
    awkward(frame, file_name=tmp_path / "one.tex", coef_fmt="b* [ci95l, ci95u]\n{p:.1%}")
    hd.etable(fits, file_name=tmp_path / "two.tex", notes="A note.")
    source = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{one}\input{two}\end{document}"
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", source], cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL
    )
    assert done.returncode == 0, done.stdout[-1500:]


@pytest.mark.parametrize("suffix", ["md", "html", "tex", "csv", "docx"])
def test_a_file_replaces_only_a_table_of_ours(suffix, frame, tmp_path):
    pytest.importorskip("maketables" if suffix == "docx" else "csv")
    awkward(frame, file_name=(path := tmp_path / f"table.{suffix}"))
    awkward(frame, file_name=path)
    if suffix == "docx":
        (document := pytest.importorskip("docx").Document(path)).save(path)
        assert sum(cell.text == WORDS for row in document.tables[0].rows for cell in row.cells) == 6
        assert "".join(document.paragraphs[0]._p.xpath(".//w:t/text()")) == f"Table 1: {WORDS}"
    else:
        path.write_text("My paper\n" + path.read_text())
    before = path.read_bytes()
    with pytest.raises(hd.DataError, match="another kind of file"):
        awkward(frame, file_name=path)
    assert (path.read_bytes(), list(tmp_path.iterdir())) == (before, [path])


def test_maketables_takes_our_results(fits):
    fit = fits.fetch_model(-1)
    table = pytest.importorskip("maketables").ETable([fit], model_stats=["N", "r2_within", "se_type"], coef_fmt="b:.4f")
    cells = table.df.iloc[:, 0].tolist()
    assert {f"{fit.coef()['x1']:.4f}", "600", f"{fit.stats.within_r2:.3f}", "CRV1: firm"} <= set(cells)


@pytest.mark.parametrize("never", [-1000, 9999, np.inf])
def test_a_far_reference_is_left_out_of_the_plot(frame, never):
    frame["since"] = np.where(frame.cohort < 3, frame.year - 2003, never)
    (ax,) = hd.feols(f"y ~ i(since, ref=[-1, {never}]) | worker", frame).iplot().axes
    assert [own.get_text() for own in ax.get_xticklabels()] == ["-3", "-2", "-1", "0", "1", "2"]
    assert np.ptp(ax.get_xlim()) < 6
    assert ax.get_xlabel() == "since"


def test_a_far_level_with_an_estimate_is_named(frame):
    frame["since"] = np.where(frame.cohort < 3, frame.year - 2003 + 6 * frame.cohort, -1000)
    (ax,) = hd.feols("y ~ i(since, ref=-1)", frame).iplot().axes
    assert (ax.get_xticks()[0], ax.get_xticklabels()[0].get_text()) == (-5, "-1000")
    (ax,) = hd.feols("y ~ i(since, ref=[-1, -1000])", frame, subset="since in [-1000, -1, 0]").iplot().axes
    assert list(ax.get_xticks()) == [-1, 0]


def test_a_line_is_drawn_at_a_level_or_between_two(frame):
    frame["day"] = pd.to_datetime(frame.year.astype(str))
    dated, binned = hd.feols("y ~ i(day)", frame), hd.feols("y ~ i(year, bin={'early': [2000, 2001]})", frame)
    lines = [(dated, pd.Timestamp("2001"), 366), (dated, "2000-01-11", 10), (binned, 2003, 2), (binned, 2003.5, 2.5)]
    for fit, level, place in lines:
        assert fit.iplot(xintercept=level).axes[0].lines[-1].get_xdata()[0] == place
    with pytest.raises(hd.FormulaError, match="a level such as '2000-01-01'"):
        dated.iplot(xintercept=2003)


def test_dates_are_placed_by_their_values_and_words_in_their_order(frame):
    frame["day"] = pd.to_datetime("2020-01-01") + pd.to_timedelta((frame.year - 2000) ** 2, "D")
    (ax,) = hd.iplot(hd.feols("y ~ i(day)", frame), xintercept="2020-01-05").axes
    assert (list(ax.get_xticks()), ax.lines[-1].get_xdata()[0]) == ([0, 1, 4, 9, 16, 25], 4)
    (ax,) = hd.iplot(hd.feols("y ~ i(kind, x1)", frame), coord_flip=True, labels={"b": "Bee"}, drop="::c").axes
    assert [own.get_text() for own in ax.get_yticklabels()] == ["a", "Bee"]


def test_legends_are_short_and_options_reach_the_figure(frame):
    fits = hd.feols("y + w ~ x1 + x2 | sw(firm, year)", frame)
    options = {"coord_flip": False, "title": "$1", "figsize": (6, 4), "rename_models": {"w ~ x1 + x2 | year": "_last"}}
    (ax,) = (figure := fits.coefplot(keep="x2", labels={"y": "Pay"}, **options)).axes
    assert [own.get_text() for own in ax.get_legend().get_texts()] == [
        "(1) Pay, firm",
        "(2) Pay, year",
        "(3) w, firm",
        "_last",
    ]
    assert (ax.get_title(), tuple(figure.get_size_inches())) == (r"\$1", (6, 4))
    assert ax.containers[0][0].get_ydata(orig=False) == [fits.fetch_model(0).coef()["x2"]]
    assert hd.coefplot(fits, ax=ax) is figure
    (ax,) = hd.feols("y ~ csw(x1, x2)", frame).coefplot(yintercept=0.5).axes
    assert [own.get_text() for own in ax.get_legend().get_texts()] == ["(1) 2 coefficients", "(2) 3 coefficients"]
    assert [own.get_xdata()[0] for own in ax.lines[-2:]] == [0, 0.5]


def references(*results, **options):
    table = hd.etable(results, "df", **options)
    return {name: list(row) for name, row in table.iterrows() if name.startswith("Reference")}


def test_a_subsample_that_lacks_the_first_level_says_what_it_is_measured_against(frame):
    frame = frame[(frame.kind != "a") | (frame.n > 1)].assign(b=lambda own: 1 * (own.y > 0))
    fits = hd.feols("y ~ kind + x1 | firm", frame, split="n")
    logits = hd.feglm("b ~ kind + x1", frame, "logit", split="n")
    choices = [hd.clogit("b ~ kind + x1 | year", frame, subset=f"n == {n}") for n in (1, 2, 3)]
    stages = [own.first_stage["x1"] for own in hd.feols("y ~ kind | x1 ~ x2", frame, split="n").values()]
    effects = ([own.partial_effects() for own in each.values()] for each in (fits, logits))
    for results in (fits, hd.load(fits.to_dict()), logits, choices, stages, *effects):
        assert references(results) == {"Reference for kind": ["b", "a", "a"]}
    assert references(fits, keep="x1") == references(fits.to_list()[1:]) == {}
    with pytest.warns(UserWarning, match="levels of kind against different ones"):
        fits.coefplot()


def test_references_are_compared_however_a_factor_is_written(frame):
    terms = ["C(kind, contr.treatment('b'))", "C(kind)", "0 + kind", "i(kind, ref='c')", "x1 + kind:x1", "x1:kind"]
    assert references(*(hd.feols(f"y ~ {own}", frame) for own in terms), labels={"kind": "Kind"}) == {
        "Reference for Kind": ["b", "a", "none", "c", "", ""],
        "Reference for Kind × x1": ["", "", "", "", "a", "none"],
    }
    terms = ["i(year, x1, ref=2000)", "i(year, x1, ref=[2001, 2002])", "x1 + i(year, x1)"]
    assert references(*(hd.feols(f"y ~ {own}", frame) for own in terms)) == {
        "Reference for year × x1": ["2000", "2001, 2002", "2005"]
    }
    events = [hd.feols(f"y ~ sunab(cohort, year, ref={own}) | unit + year", staggered()) for own in (-1, -2)]
    for results in (events, *([own.aggregate(by) for own in events] for by in ("att", "cohort", "cell"))):
        assert references(*results) == {"Reference for periods since treatment": ["-1", "-2"]}
    assert references(events[0], hd.feols("y ~ i(year) | unit", staggered())) == {}


@pytest.mark.parametrize(
    ("terms", "options", "wanted"),
    [
        (["i(sign)", "C(sign, contr.treatment('b:x'))"], {}, {"sign": ["a: (1", "b:x"]}),
        (["i(year, bin=[2001, 2003])", "i(year, ref=2001)"], {}, {"year": ["2000, 2001", "2001"]}),
        (["kind * x1", "C(kind, contr.treatment('b')) * x1"], {}, {"kind": ["a", "b"]}),
        (["kind * x1", "C(kind, contr.treatment('b')) * x1"], {"keep": "^x1$"}, {"kind × x1": ["a", "b"]}),
        (["C(kind, contr.sum)", "C(kind, levels=['b', 'a', 'c'])"], {}, {"kind": ["a, b, c", "b"]}),
        (["C(np.minimum(n, 2))", "0 + C(np.minimum(n, 2))"], {}, {"np.minimum(n, 2)": ["1", "none"]}),
        (
            ["i(firm, ref=[0, 1, 2, 3, 4])", "i(firm, ref=[0, 1, 2, 3, 5])"],
            {},
            {"firm": ["4, 0, 1, 2 and 1 more", "5, 0, 1, 2 and 1 more"]},
        ),
    ],
)
def test_what_counts_as_a_reference(frame, terms, options, wanted):
    frame["sign"] = frame.kind.map({"a": "a: (1", "b": "b:x", "c": "c]"})
    found = references(*(hd.feols(f"y ~ {own}", frame) for own in terms), **options)
    assert found == {f"Reference for {name}": cells for name, cells in wanted.items()}


def test_an_empty_cell_is_no_reference(frame):
    fits = [hd.feols("y ~ kind * C(n)", frame, subset=own) for own in (None, "kind != 'c' or n < 3")]
    assert (len(fits[1].collinear), references(*fits)) == (1, {})


def test_a_level_keeps_its_colons_and_brackets_under_a_label(frame):
    frame["sign"] = frame.kind.map({"a": "1: Farm", "b": "b:x", "c": "[0, 5]"})
    fit = hd.feols("y ~ i(sign, x1) + C(np.minimum(n, 2))", frame)
    names = hd.etable(fit, "df", labels={"sign": "Sector"}, cat_template="{variable} is {value}").index
    wanted = [f"Sector is {own} × x1" for own in ("1: Farm", "[0, 5]", "b:x")]
    assert {*wanted, "np.minimum(n, 2) is 2"} <= set(names)


def test_a_level_dropped_as_collinear_is_a_reference_in_effects_and_plots(frame):
    frame = frame.assign(place=frame.firm.where(frame.year > 2000, -1), b=1 * (frame.y > 0))
    usual, fit = hd.feols("y ~ i(year) | sw(firm, place)", frame).values()
    for effects in (fit.partial_effects(), hd.feglm("b ~ i(year) | place", frame, "logit").partial_effects()):
        assert references(usual.partial_effects(), effects) == {"Reference for year": ["2000", "2000, 2005"]}
        assert any("year::2005 is taken as zero" in note for note in effects.notes)
    assert [[2000, 0], [2005, 0]] in [line.get_xydata().tolist() for line in fit.iplot().axes[0].lines]


def test_an_average_whose_error_is_only_rounding_gets_no_stars():
    frame = staggered().assign(side=lambda own: own.cohort)
    fit = hd.feols("y ~ sunab(cohort, year) | cohort + year", frame, {"CRV1": "side"}).aggregate("att")
    assert fit.se()["ATT"] < 1e-10
    assert hd.etable(fit, "df", coef_fmt="b:.3f* (se)").loc["ATT"].item() == f"{fit.coef()['ATT']:.3f}"
    assert "zero but for rounding" in hd.etable(fit)


def test_a_keep_that_matches_nothing_warns_and_a_year_has_no_comma(frame):
    fit = hd.feols("y ~ x1", frame)
    with pytest.warns(UserWarning, match="keep matches no coefficient with 'z1'. The names are Intercept, x1") as said:
        table = hd.etable(fit, fit, "df", keep=["x1", "z1"], custom_stats={"Own": [1999, 20_000]})
    assert said[0].filename == __file__
    assert table.loc["Own"].tolist() == ["1999", "20,000"]


def test_an_axis_names_each_variable_that_lies_on_it(frame):
    fits = [hd.feols(f"y ~ i({own})", frame) for own in ("year, x1", "I(round(w, 0))", "year")]
    assert hd.iplot(fits).axes[0].get_xlabel() == "year / I(round(w, 0))"


def test_word_gives_numbers_their_room_before_labels(frame):
    pytest.importorskip("maketables")
    fit = hd.feols("y ~ x1", frame)
    few, many = (hd.etable([fit] * count, "docx", labels={"x1": "A long label " * 3}).tables[0] for count in (2, 8))
    assert few.columns[0].width > 2 * few.columns[1].width
    for table in (few, many):
        size, cell = table.cell(2, 1).paragraphs[0].runs[0].font.size, table.cell(3, 1)
        assert cell.width > 0.55 * size * len(cell.text)
        assert sum(own.width for own in table.columns) == pytest.approx(6 * 914_400, abs=10)
