import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import hdfe_dask as hd
from hdfe_dask.sources import csv as csv_source
from tests.support.data import panel, write_parts
from tests.support.oracle import assert_same

FORMULA = "y ~ x1 + kind | worker + firm"


@pytest.fixture
def frame():
    frame = panel(rows=300, workers=40)[["y", "worker", "x1", "kind", "firm"]]
    return frame.assign(kind=frame.kind.replace({"b": "Zürich", "c": "a, b"}), x1=frame.x1.mask(frame.index % 40 == 7))


@pytest.fixture(params=[1500, 1 << 24], ids=["blocks", "whole"], autouse=True)
def block_size(request, monkeypatch):
    monkeypatch.setattr(csv_source, "_BLOCK_BYTES", request.param)


@pytest.fixture
def fit(tmp_path):
    def from_bytes(content, formula=FORMULA, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return hd.feols(formula, hd.Csv(path, **options) if options else path)

    return from_bytes


def text(frame, **options):
    return frame.to_csv(index=False, **options)


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("table.csv", content)
    return buffer.getvalue()


def remarked(frame, delimiter, remarks):
    frame = frame.assign(remark=pd.Series(remarks)).fillna({"remark": "plain"})
    return "".join(delimiter.join(map(str, row)) + "\n" for row in [frame.columns, *frame.itertuples(index=False)])


def escaped(frame, remarks):
    options = {"doublequote": False, "escapechar": "\\", "quoting": csv.QUOTE_NONNUMERIC}
    return text(frame.assign(remark=pd.Series(remarks)).fillna({"remark": "plain"}), **options)


def aligned(frame, **options):
    return frame.assign(kind='"' + frame.kind + '"').to_string(float_format="{:.17e}".format, **options)


VARIANTS = {
    "plain": text,
    "utf-8 mark": lambda f: text(f).encode("utf-8-sig"),
    "utf-16": lambda f: text(f, sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda f: text(f).encode("utf-16-be"),
    "windows-1252": lambda f: text(f, lineterminator="\r\n").encode("cp1252"),
    "carriage returns": lambda f: text(f, lineterminator="\r"),
    "decimal commas": lambda f: text(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: text(f, decimal=","),
    "semicolons": lambda f: "sep=;\n" + text(f, sep=";"),
    "bars": lambda f: text(f, sep="|"),
    "all quoted": lambda f: text(f, quoting=csv.QUOTE_ALL),
    "title": lambda f: 'Wages, by firm\n"exported 2020",,,,\n\n' + text(f),
    "empty rows": lambda f: text(f).replace("\n", "\n\n,,,,\n  \n", 20) + "\n\n",
    "spaces": lambda f: text(f, sep=";", na_rep="NA").replace(";", " ; "),
    "no last line break": lambda f: text(f).rstrip(),
    "row names": lambda f: f.to_csv(index_label=False),
    "trailing delimiter": lambda f: text(f).replace("\n", ",\n").replace(",\n", "\n", 1),
    "quoted line breaks": lambda f: text(f.assign(remark='one\n1,2,3,4,5,6\n"two"')),
    "stray quote": lambda f: text(f.assign(remark="disk")).replace("disk", '5" disk', 3),
    "quotes that would swallow rows": lambda f: remarked(f, "\t", {10: '"Big Joe', 200: 'Pipes 5"'}),
    "ditto marks": lambda f: remarked(f, "|", dict.fromkeys(range(100, 110), '"')),
    "backslashed quotes": lambda f: escaped(f, {3: 'say "hi", ok'}),
    "a late backslashed quote": lambda f: escaped(f, {250: '5", or so'}),
    "a backslashed quote at the end": lambda f: escaped(f, {250: 'disk 5"'}),
    "a path that ends in a backslash": lambda f: text(f.assign(remark="C:\\data\\"), quoting=csv.QUOTE_NONNUMERIC),
    "aligned": lambda f: aligned(f, index=False),
    "aligned, with row numbers": lambda f: aligned(f).replace("\n", "  \r\n"),
    "integers as decimals": lambda f: text(f[:150].astype({"worker": float})) + text(f[150:], header=False),
    "gzip": lambda f: gzip.compress(text(f).encode()),
    "bzip2": lambda f: bz2.compress(text(f).encode()),
    "xz": lambda f: lzma.compress(text(f).encode("utf-16")),
    "zstd": lambda f: pa.compress(text(f).encode(), "zstd", asbytes=True),
    "zip": lambda f: zipped(text(f)),
    **{
        f"missing as {word}": lambda f, word=word: text(f, na_rep=word)
        for word in ("NA", ".", "..", ".a", "#N/A", "NULL", "NaN")
    },
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_each_way_of_saving_gives_the_clean_result(frame, fit, variant):
    assert_same(fit(VARIANTS[variant](frame)), hd.feols(FORMULA, frame), rtol=1e-12)


def test_keys_are_compared_as_written(frame, fit):
    codes = frame.worker.rank(method="dense").astype(int)
    for worker in (
        codes.map(lambda c: "0" * (c % 3) + str(c // 3 + 1)),
        codes + 2**62,
        codes.map(lambda c: str(10**25 + c)),
    ):
        assert_same(fit(text(frame.assign(worker=worker))), hd.feols(FORMULA, frame))


def test_a_column_that_turns_decimal_late(fit):
    frame = panel(rows=3000).round({"x1": 0}).astype({"x1": int})
    frame = frame.astype({"x1": object, "firm": object})
    frame.loc[2990:, "x1"], frame.loc[2990:, "firm"] = 0.25, 3.5
    assert_same(fit(text(frame)), hd.feols(FORMULA, frame.astype({"x1": float, "firm": float})))


def test_a_column_that_is_empty_at_first(fit):
    frame = panel(rows=2000)
    frame.loc[:1500, ["x1", "kind"]] = np.nan
    assert_same(fit(text(frame)), hd.feols(FORMULA, frame))


def test_true_and_false(frame, fit):
    frame = frame.assign(y=frame.y > 0, x1=frame.x1 > 0, flag=frame.index % 3 == 0)
    formula = "y ~ x1 + C(flag) | worker"
    assert_same(fit(text(frame).replace("True", "TRUE"), formula), hd.feols(formula, frame))


def test_files_with_different_layouts_and_hive_folders(frame, tmp_path, cluster):
    for firm, part in frame.groupby("firm"):
        part = part.drop(columns="firm").iloc[:, :: 1 if firm % 2 else -1]
        write_parts(part, tmp_path / f"firm={firm}", 1, "csv", sep=";" if firm % 3 else ",")
    (tmp_path / "firm=0" / "header-only.csv").write_text("y,worker,x1,kind\n")
    for client in (None, cluster):
        assert_same(hd.feols(FORMULA, tmp_path, client=client), hd.feols(FORMULA, frame))


def test_options(frame, fit):
    whole = frame.assign(
        y=(frame.y * 1000).round(), x1=frame.x1.round(), kind=frame.kind.replace({"a": "NA", "Zürich": "Łódź"})
    )
    content = text(whole, float_format="{:,.0f}".format, na_rep="-").encode("cp1250")
    with pytest.raises(hd.DataError, match="decimals or thousands"):
        fit(content)
    result = fit(content, thousands=",", encoding="cp1250", na_values=["-"], keep_default_na=False, skip_rows=0)
    assert_same(result, hd.feols(FORMULA, whole))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (
            lambda f: text(f.assign(x1=f.x1.astype(object).mask(f.index == 250, "n/a?"))),
            r"'x1' in .*table.csv, line 252, holds 'n/a\?'.*--na-values",
        ),
        (
            lambda f: gzip.compress(text(f.assign(y=f.y.astype(object).mask(f.index == 99, "1,5"))).encode()),
            "line 101, holds '1,5'.*--decimal",
        ),
        (lambda f: text(f.assign(x1="$" + f.x1.abs().round(2).astype(str))), r"line 2, holds '\$"),
        (lambda f: text(f) + "1.5,100", "line 302, has 2 fields, not 5"),
        (lambda f: gzip.compress(text(f).encode())[:-200], "Cannot read .*truncated"),
        (lambda f: text(f[["y", "worker", "x1", "firm"]].assign(kind="a")).replace(",a\n", ',"a\n', 1), "never closed"),
        (lambda f: text(f.assign(twin=1)).replace("twin", "x1"), "more than one column named 'x1'"),
        (lambda f: text(f.head(0)), "no rows"),
        (lambda f: "\n\n", "no rows"),
        (lambda f: bytes(range(256)) * 9, "neither Parquet nor delimited text"),
    ],
)
def test_a_bad_file_is_explained(frame, fit, spoil, words):
    with pytest.raises(hd.DataError, match=words):
        fit(spoil(frame))


def test_an_unknown_column(frame, fit):
    with pytest.raises(hd.FormulaError, match="Did you mean 'worker'"):
        fit(text(frame, sep=";"), "y ~ x1 | wroker")


def test_a_numeric_code_is_missing_however_it_is_written(frame, fit):
    frame["firm"] = frame.firm.mask(frame.index % 50 == 3)
    content = text(frame.fillna(-99), float_format="%.17f")
    assert_same(fit(content, na_values=[-99]), hd.feols(FORMULA, frame))


def test_a_cluster_does_not_turn_a_padded_regressor_into_a_factor(frame, tmp_path):
    frame.assign(month=frame.firm.map("{:02}".format)).to_csv(path := tmp_path / "t.csv")
    assert list(hd.feols("y ~ month", path).coef().index) == ["Intercept", "month"]
    for data, vcov in [(path, {"CRV1": "month"}), (hd.prepare(path, tmp_path / "out", by="worker"), "iid")]:
        with pytest.raises(hd.DataError, match=r"kept as text.*C\(month\)"):
            hd.feols("y ~ month", data, vcov)


def test_other_columns_that_disagree_do_not_settle_the_decimal_mark(fit):
    with pytest.raises(hd.DataError, match="decimals or thousands"):
        fit("wage;age;hours;code\n1.234;30;38,5;10.1\n850;41;20,5;47.2\n900;42;1,5;1.1\n", "wage ~ age")


def test_a_header_in_another_case_is_still_the_header(fit):
    with pytest.raises(hd.FormulaError, match="Did you mean 'Y'"):
        fit("Y,X,ANSWER\n1,2,n\n2,3,y\n4,7,n\n5,1,y\n", "y ~ x")
    assert fit("Y,X\ny,x\n1,2\n2,3\n4,7\n5,1\n", "y ~ x").nobs == 4


def said(result):
    return " ".join(result.notes)


def test_a_file_with_no_header(frame, fit):
    content, wanted = text(frame, header=False), hd.feols(FORMULA, frame)
    with pytest.raises(hd.DataError, match=r"no header.*--names"):
        fit(content)
    for written, options in ((content, {}), (text(frame), {}), ("a,b,c,d,e\n" + content, {"header": True})):
        assert_same(fit(written, names=list(frame), **options), wanted)
    np.testing.assert_allclose(fit(content, "V1 ~ V3 + V4 | V2 + V5", header=False).coef(), wanted.coef())
    with pytest.raises(hd.DataError, match="5 fields a row, but 2 names"):
        fit(content, names=["y", "x1"])


def test_aligned_columns_with_a_space_in_every_row_are_not_shifted(frame, fit):
    with pytest.raises(hd.DataError, match="aligned columns"):
        fit(frame.assign(kind="a b").to_string(index=False))


def test_quoting_can_be_stated(frame, fit):
    content = remarked(frame, "\t", {10: '"Big Joe', 200: 'Pipes 5"'})
    assert "quotation mark" in said(fit(content))
    assert fit(content, "y ~ 1", quoting="doubled").nobs == 110
    assert fit(remarked(frame, "\t", {10: '"Big Joe'}), "y ~ 1", quoting="none").nobs == 300


@pytest.mark.parametrize("rows", [1100, 1900])
def test_a_mark_for_missing_in_most_rows(fit, rows):
    frame = panel(rows=2000)
    marked = frame.assign(x1=frame.x1.astype(object).mask(frame.index < rows, "-"))
    with pytest.raises(hd.DataError, match="'-'"):
        fit(text(marked))
    assert_same(fit(text(marked), "y ~ x1", na_values="-"), hd.feols("y ~ x1", frame[rows:]))


def test_marks_in_keys_are_missing_or_named(frame, fit):
    def with_firm(mark):
        return text(frame.assign(firm=frame.firm.astype(object).mask(frame.index < 30, mark)))

    assert_same(fit(with_firm("..")), hd.feols(FORMULA, frame[30:]))
    assert "and also '?'" in said(fit(with_firm("?")))
    assert "'NA' was read as missing" in said(fit(text(frame.assign(kind=frame.kind.replace({"a": "NA"})))))


def test_codes_that_look_like_decimals(frame, fit, tmp_path):
    codes = frame.assign(firm=[f"{firm // 2}.1{'0' * (firm % 2)}" for firm in frame.firm]).sort_values("firm")
    assert_same(found := fit(text(codes)), hd.feols(FORMULA, frame))
    assert "were kept apart" in said(found)
    halves = frame.assign(firm=frame.firm + 0.5)
    write_parts(halves[:150], tmp_path / "two", 1, "csv")
    halves[150:].assign(firm=halves.firm.map("{:.2f}".format)).to_csv(tmp_path / "two" / "more.csv")
    assert_same(found := hd.feols(FORMULA, tmp_path / "two"), hd.feols(FORMULA, frame))
    assert "were read as one number" in said(found)


def test_iso_dates_and_times(frame, fit):
    when = pd.Timestamp("2020-03-27") + pd.to_timedelta(frame.index, "h")
    formula = "y ~ t + I(t >= '2020-04-01') | firm[t]"
    for times in (when, when.date, when.tz_localize("+05:30")):
        assert_same(fit(text(frame.assign(t=times)), formula), hd.feols(formula, frame.assign(t=times)), 1e-6)
    assert "in UTC" in said(fit(text(frame.assign(t=when.tz_localize("UTC").tz_convert("Europe/Oslo"))), formula))
    spoilt = frame.assign(t=pd.Series(when.date).mask(frame.index == 250, "0000-00-00"))
    with pytest.raises(hd.DataError, match="line 252, holds '0000-00-00', which is not a date"):
        fit(text(spoilt), formula)


def test_a_field_too_many_never_shifts_the_columns_in_silence(frame, fit):
    header, wanted = ",".join(frame) + "\n", hd.feols(FORMULA, frame)
    for longer in (frame.assign(more=1), frame[::-1].assign(y=1, more=1)):
        with pytest.raises(hd.DataError, match="A name is missing"):
            fit(header + text(longer, header=False))
    assert_same(found := fit(header + frame.rename("r{}".format).to_csv(header=False)), wanted)
    assert "taken for row names" in said(found)
    with pytest.raises(hd.DataError, match="a name holds a space"):
        fit(aligned(frame.assign(**{"the year": 2000})))


def test_lines_in_a_field_stay_there_if_the_writer_quotes_its_text(frame, fit):
    remarks = ["plain"] * 299 + ["sizes\n1,2,3,4,5,6\n1,2,3,4,5,6"]
    found = fit(text(frame.assign(remark=remarks), quoting=csv.QUOTE_NONNUMERIC))
    assert_same(found, hd.feols(FORMULA, frame))
    assert "look like rows" in said(found)


@pytest.mark.parametrize(
    "codes", [["250", "250.0", "250.00"], ["1E5", "10E4", "2E5"], [f"123456789012.000000{n}" for n in "123"]]
)
def test_codes_that_are_one_float(frame, fit, codes):
    frame = frame.assign(firm=[codes[firm % 3] for firm in frame.firm])
    assert_same(found := fit(text(frame)), hd.feols(FORMULA, frame))
    assert "were kept apart" in said(found)


def test_statas_marks_among_words_are_named(frame, fit):
    assert "'.c' was read as missing" in said(fit(text(frame.assign(kind=frame.kind.replace({"a": ".c"})))))


def test_options_of_the_wrong_type(frame, fit):
    assert_same(fit(text(frame, na_rep="-99"), na_values=-99), hd.feols(FORMULA, frame))
    for option in (
        {"na_values": {"x1": [-99]}},
        {"skip_rows": "1"},
        {"delimiter": 1},
        {"thousands": 1},
        {"encoding": 1},
    ):
        with pytest.raises(hd.FormulaError, match=next(iter(option))):
            hd.Csv("a.csv", **option)
