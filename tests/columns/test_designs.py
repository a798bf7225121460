"""Terms drawn over every type give, from every format, the columns that pandas computes."""

import re
import uuid

import numpy as np
import pandas as pd
import pytest

import hdfe_dask as hd
from hdfe_dask.sources.binary import Header
from hdfe_dask.sources.files import Listing
from tests.gpu.conftest import emulated  # noqa: F401
from tests.support.data import shard_rows
from tests.support.typed import BIG, FORMS, HUGE, typed_table

TESTS = [
    "rate {op} {rate}",
    "rate * 100 {op} {rate} * 100",
    "id {op} {id}",
    "id {op} id2",
    "id % 3 {op} 1",
    "unsigned {op} 2 ** 63 + 1",
    "huge {op} {huge}",
    "price {op} 1.25",
    "small {op} start",
    "origin {op} target",
    "origin {op} 'BE'",
    "size {op} 'medium'",
    "day {op} '{date}'",
    "day {op} first",
    "stamp {op} day",
    "milli {op} first",
    "stamp {op} '{date} 12:00'",
    "milli {op} pd.Timestamp('{date}')",
    "zoned {op} '{date}'",
    "nano {op} '2020-03-25 00:00:00.000000002'",
    "month {op} '2020-04'",
    "stamp - day {op} pd.Timedelta('2D')",
    "day + pd.Timedelta(days=3) {op} milli",
    "(day - first).dt.days {op} 2",
    "id.isin([{id}, 7])",
    "small.isin(list(range(0, 9000, 2)))",
    "origin.isin(['AT', 'Zürich'])",
    "milli.isin([pd.Timestamp('{date}'), pd.Timestamp('2020-03-26')])",
    "day.between('2020-03-28', '{date}')",
]
NUMBERS = [
    "x * flag",
    "dummy",
    "price",
    "id - id2",
    "id - {id}",
    "huge - {huge}",
    "np.floor(rate * 10)",
    "(stamp - day).dt.days",
    "(stamp - milli).dt.total_seconds()",
    "(milli - first) / pd.Timedelta('1D')",
    "zoned.dt.hour",
    "day.dt.day + 100 * stamp.dt.month",
    "month.dt.month",
]
WITH_GAPS = [
    "gap.isna()",
    "np.isnan(gap)",
    "target.notna()",
    "first.isna()",
    "gap.fillna(x)",
    "np.where(gap.isna(), 0, gap)",
    "np.where(flag, gap, x)",
    "x.where(small > 2, 0)",
    "gap.isna() | (gap > 0)",
    "gap.notna() & (gap < 0)",
    "target.fillna('AT') == origin",
    "first.fillna(day) >= '{date}'",
]
FACTORS = "start rate id unsigned huge price key origin size band day milli month".split()


def columns_in(text, frame):
    return [name for name in re.findall(r"(?<![.\w'])[a-z]+2?(?![\w=('])", text) if name in frame]


def draw(rng, templates, frame, form):
    constants = {
        "op": rng.choice(["==", "!=", "<", "<=", ">", ">="]),
        "rate": rng.choice([0.2, 0.3]),
        "id": BIG + int(rng.integers(1, 4)),
        "huge": HUGE + int(rng.integers(1, 3)),
        "date": f"2020-04-0{rng.integers(1, 5)}",
    }
    texts = [template.format(**constants) for template in templates]
    return [text for text in texts if not set(columns_in(text, frame)) & set(form.lacks.split())]


def by_pandas(text, frame, has_gaps=False):
    """A comparison with a missing value is missing, as in R."""
    values = pd.Series(np.asarray(eval(text, {"np": np, "pd": pd, **frame}), float))
    return values if has_gaps else values.mask(frame[columns_in(text, frame)].isna().any(axis=1))


def design(formula, data, folder):
    names = hd.write_bin(formula, data, path := folder / "design.bin")
    header, content = Header.read(Listing.find(path).files[0]), path.read_bytes()
    return pd.DataFrame(
        {names[name]: np.frombuffer(content, kind, header.rows, at) for name, (at, kind) in header.blocks.items()}
    )


@pytest.mark.parametrize(("seed", "name"), list(enumerate(FORMS)))
def test_the_design_is_what_pandas_computes(seed, name, tmp_path):
    rng, frame, form = np.random.default_rng(seed), typed_table(seed), FORMS[name]
    meant = form.meant(frame)
    for at, (templates, has_gaps) in enumerate([(TESTS, False), (NUMBERS, False), (WITH_GAPS, True)]):
        texts = [text for _ in range(2) for text in draw(rng, templates, frame, form)]
        texts = list(dict.fromkeys(texts))
        wanted = pd.concat([meant.y, *(by_pandas(text, meant, has_gaps) for text in texts)], axis=1).dropna()
        with shard_rows(70):
            data = form.write(form.table(frame), tmp_path / f"t{at}")
            found = design("y ~ 0 + " + " + ".join(f"I({text})" for text in texts), data, tmp_path)
        assert len(found) == len(wanted) > 100
        for place, text in enumerate(["y", *texts]):
            np.testing.assert_allclose(found.iloc[:, place], wanted.iloc[:, place], 1e-12, err_msg=text)


def written(value):
    is_day = isinstance(value, pd.Timestamp)
    return str(value.date()) if is_day else f"{value:g}" if isinstance(value, (float, np.floating)) else str(value)


@pytest.mark.parametrize(("seed", "name"), list(enumerate(FORMS)))
def test_factors_have_the_levels_and_labels_that_pandas_has(seed, name, tmp_path):
    frame, form = typed_table(seed), FORMS[name]
    meant, columns = form.meant(frame), [column for column in FACTORS if column not in form.lacks.split()]
    terms, wanted = [], {"y": meant.y}
    for column in columns:
        levels = meant[column].drop_duplicates().sort_values().tolist()
        base = levels[seed % len(levels)]
        is_quoted = isinstance(base, (str, uuid.UUID, pd.Timestamp, pd.Period, pd.Interval))
        terms.append(f"i({column}, ref={written(base)!r})" if is_quoted else f"i({column}, ref={written(base)})")
        wanted |= {f"{column}::{written(level)}": meant[column] == level for level in levels if level != base}
    with shard_rows(70):
        found = design(f"y ~ 0 + {' + '.join(terms)}", form.write(form.table(frame), tmp_path / "t"), tmp_path)
    pd.testing.assert_frame_equal(found, pd.DataFrame(wanted).astype(float))


@pytest.mark.parametrize("name", ["pandas", "parquet"])
def test_the_gpu_gives_the_same(name, tmp_path, emulated):  # noqa: F811
    rng, frame, form = np.random.default_rng(0), typed_table(0, 180), FORMS[name]
    data = form.write(form.table(frame), tmp_path / "t")
    texts = [f"I({text})" for text in draw(rng, TESTS + NUMBERS + WITH_GAPS, frame, form)]
    factors = [f"C({column})" for column in [*FACTORS, "target.fillna('none')"] if column not in form.lacks]
    for terms in (texts[0::3], texts[1::3], texts[2::3], factors[:7], factors[7:]):
        formula = f"y ~ {' + '.join(terms)} | start"
        on_gpu, on_cpu = (hd.feols(formula, data, {"CRV1": "huge"}, device=device) for device in ("cuda", "cpu"))
        pd.testing.assert_series_equal(on_gpu.coef(), on_cpu.coef(), rtol=1e-7)
        assert (on_gpu.nobs, on_gpu.run.device) == (on_cpu.nobs, "cuda")
