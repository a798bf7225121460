"""A seeded table with a column of each awkward type, and the formats that it can be handed over in."""

import decimal
import gzip
import uuid
from dataclasses import dataclass

import dask.dataframe as dd
import deltalake
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.orc
import pyarrow.parquet as pq
import pyreadstat

BIG, HUGE = 2**60, 2**100
START = pd.Timestamp("2020-03-25")


def typed_table(seed, rows=160):
    rng = np.random.default_rng(seed)

    def pick(values):
        return [values[at] for at in rng.integers(len(values), size=rows)]

    def gaps(values):
        return pd.Series(values).mask(rng.random(rows) < 0.1)

    def times(step, count, unit):
        return pd.Series(START + pd.to_timedelta(rng.integers(count, size=rows), step)).dt.as_unit(unit)

    x = rng.normal(size=rows).round(3)
    return pd.DataFrame(
        {
            "y": rng.normal(size=rows).round(6),
            "x": x,
            "gap": gaps(rng.normal(size=rows).round(3)),
            "small": rng.integers(6, size=rows),
            "start": pick([1.0, 3.0, np.inf]),
            "rate": np.array(pick([0.1, 0.2, 0.3, 0.7]), "float32"),
            "flag": rng.random(rows) < 0.5,
            "id": BIG + rng.integers(5, size=rows),
            "id2": BIG + rng.integers(5, size=rows),
            "unsigned": np.uint64(2**63) + rng.integers(4, size=rows).astype("uint64"),
            "huge": pd.Series(pick([HUGE + at for at in range(4)]), dtype=object),
            "price": pick([decimal.Decimal(text) for text in ("0.10", "1.25", "10.00", "2.50")]),
            "key": pick([uuid.UUID(int=at << 70) for at in range(3)]),
            "origin": pick(["AT", "BE", "Zürich"]),
            "target": gaps(pick(["AT", "BE", "Zürich", "DK"])),
            "size": pd.Categorical(pick(["small", "medium", "large"]), ["small", "medium", "large"], ordered=True),
            "band": pd.cut(x, [-10, -1, 0, 0.5, 10]),
            "dummy": pd.arrays.SparseArray(rng.random(rows) < 0.3),
            "day": times("D", 14, "s").dt.date,
            "first": gaps(times("D", 14, "s").dt.date),
            "stamp": times("h", 300, "us"),
            "milli": times("D", 14, "ms"),
            "nano": START + pd.to_timedelta(rng.integers(5, size=rows), "ns"),
            "zoned": times("h", 300, "us").dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin"),
            "month": pd.PeriodIndex(pick(["2020-02", "2020-03", "2020-04", "2020-05"]), freq="M"),
        }
    )


@dataclass(frozen=True)
class Form:
    """``write`` gives the data for a table and a path. It cannot hold the columns that it ``lacks``."""

    write: object
    lacks: str = ""
    is_text: bool = False

    def table(self, frame):
        return frame.drop(columns=self.lacks.split())

    def meant(self, frame):
        """The table that pandas would have. Text, and a format with no float32, hold the decimals themselves."""
        frame = frame.assign(**{name: pd.to_datetime(frame[name]) for name in ("day", "first")})
        frame = frame.assign(price=frame.price.astype(float), dummy=frame.dummy.astype(bool).to_numpy())
        return frame.assign(rate=_decimals(frame.rate)) if self.is_text else frame


def _decimals(rates):
    return rates.astype(str).astype(float)


def _file(ending, write):
    def written(frame, path):
        write(frame, path := path.with_suffix(ending))
        return path

    return written


def _arrow(frame):
    if "huge" in frame:
        frame = frame.assign(huge=frame.huge.map(decimal.Decimal))
    return pa.Table.from_pandas(frame, preserve_index=False)


def _json(frame, path):
    dates = {name: frame[name].map(str, na_action="ignore") for name in ("day", "first", "stamp", "milli", "nano")}
    frame.assign(rate=_decimals(frame.rate), **dates).to_json(path, orient="records", lines=True, force_ascii=False)


def _stata(frame, path):
    frame = frame.assign(
        month=frame.month.dt.to_timestamp(),
        target=frame.target.fillna(""),
        **{name: pd.to_datetime(frame[name]) for name in ("day", "first")},
    )
    kinds = {"day": "td", "first": "td", "stamp": "tc", "milli": "tc", "month": "tm"}
    frame.to_stata(path, write_index=False, version=118, convert_dates=kinds)


def _readstat(write, **options):
    return lambda frame, path: write(
        frame.assign(rate=_decimals(frame.rate), flag=1 * frame.flag), str(path), **options
    )


def _parts(frame, path):
    path.mkdir()
    for at in range(3):
        pq.write_table(_arrow(frame).slice(60 * at, 60), path / f"{at}.parquet", row_group_size=25)
    return path


def _delta(frame, path):
    deltalake.write_deltalake(path, _arrow(frame.assign(y=0.0)))
    deltalake.write_deltalake(path, _arrow(frame), mode="overwrite")
    return path


def _ipc_stream(frame, path):
    with gzip.open(path, "wb") as file, pa.ipc.new_stream(file, (table := _arrow(frame)).schema) as writer:
        writer.write_table(table, 50)


def _polars(frame):
    huge = pl.Series("huge", frame.huge.tolist(), pl.Int128)
    found = pl.from_pandas(frame.drop(columns="huge")).with_columns(huge)
    return found.with_columns(pl.col("size").cast(pl.String).cast(pl.Enum(frame["size"].cat.categories.tolist())))


_PANDAS_ONLY = "band dummy"
_NO_KINDS = f"{_PANDAS_ONLY} month key size"
_DOUBLES_ONLY = "id id2 unsigned huge price start nano zoned"

FORMS = {
    "pandas": Form(lambda frame, _: frame),
    "dask": Form(
        lambda frame, _: dd.from_pandas(frame.set_index("small"), 3, sort=False), "huge price key day first dummy"
    ),
    "arrow": Form(lambda frame, _: _arrow(frame), "dummy"),
    "polars": Form(lambda frame, _: _polars(frame), f"{_PANDAS_ONLY} month key"),
    "lazy": Form(lambda frame, _: _polars(frame).lazy(), f"{_PANDAS_ONLY} month key"),
    "duckdb": Form(lambda frame, _: duckdb.connect().from_arrow(_arrow(frame)), f"{_NO_KINDS} zoned"),
    "stream": Form(lambda frame, _: _arrow(frame).to_reader(40), "dummy"),
    "dataset": Form(lambda frame, path: ds.dataset(_parts(frame, path)), _PANDAS_ONLY),
    "parquet": Form(_parts, _PANDAS_ONLY),
    "int96": Form(
        _file(
            ".parquet",
            lambda f, p: pq.write_table(_arrow(f), p, use_deprecated_int96_timestamps=True, store_schema=False),
        ),
        f"{_NO_KINDS} nano zoned",
    ),
    "delta": Form(_delta, f"{_NO_KINDS} unsigned nano zoned"),
    "feather": Form(
        _file(".feather", lambda frame, path: pa.feather.write_feather(_arrow(frame), path, chunksize=50)), _PANDAS_ONLY
    ),
    "ipc stream": Form(_file(".arrows.gz", _ipc_stream), _PANDAS_ONLY),
    "orc": Form(
        _file(".orc", lambda frame, path: pa.orc.write_table(_arrow(frame), path)), f"{_NO_KINDS} unsigned zoned"
    ),
    "csv": Form(_file(".csv", lambda frame, path: frame.to_csv(path, index=False)), f"{_NO_KINDS} zoned", is_text=True),
    "json": Form(_file(".jsonl", _json), f"{_NO_KINDS} zoned price start huge", is_text=True),
    "stata": Form(_file(".dta.gz", _stata), f"{_PANDAS_ONLY} key size {_DOUBLES_ONLY}"),
    "spss": Form(_file(".sav", _readstat(pyreadstat.write_sav)), f"{_NO_KINDS} {_DOUBLES_ONLY}", is_text=True),
    "sas": Form(_file(".xpt", _readstat(pyreadstat.write_xport)), f"{_NO_KINDS} {_DOUBLES_ONLY}", is_text=True),
}
