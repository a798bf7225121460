"""Dates, timestamps, periods and durations, as the numbers that a model computes with."""

from __future__ import annotations

import datetime
import json
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hdfe_dask.backend import Host
from hdfe_dask.columns.marks import marks

DAY = 86_400
PARTS = ("year", "quarter", "month", "day", "dayofweek", "weekday", "dayofyear", "hour", "minute")
"""What ``.dt`` gives of a date or time."""

_MICROSECONDS = 10**6


@dataclass(frozen=True)
class Clock:
    """What the numbers of a column of times count.

    Attributes:
        per_day: the units in a day; None when they are periods of the pandas frequency ``period``.
        origin: the number at the start of 1970.
        zone: for times that are kept in UTC, the zone that they are written in.
        is_span: whether they are lengths of time, and not points in it.
    """

    per_day: int | None = 1
    period: str | None = None
    origin: int = 0
    zone: str | None = None
    is_span: bool = False

    @staticmethod
    def of(field: pa.Field) -> Clock | None:
        kind, own = field.type, marks(field)
        if "clock" in own:
            return Clock(**json.loads(own["clock"]))
        if "period" in own:
            return Clock(None, own["period"])
        if "stata" in own:
            return STATA[own["stata"]]
        if not pa.types.is_temporal(kind):
            return None
        if pa.types.is_date(kind):
            return Clock()
        return Clock(DAY, zone=kind.tz) if pa.types.is_timestamp(kind) else Clock(DAY, is_span=True)

    @property
    def span(self) -> Clock:
        """That of a difference between two of these times."""
        return replace(self, origin=0, zone=None, is_span=True)

    def times(self, counts: Host) -> pd.Index:
        """The times that numbers stand for, to the microsecond; NaT for those that are not finite."""
        known = np.isfinite(counts)
        counts = np.where(known, counts, self.origin) - self.origin
        if self.per_day is None:
            return pd.PeriodIndex.from_ordinals(np.floor(counts).astype(np.int64), freq=self.period).where(known)
        whole, step = np.floor(counts), DAY * _MICROSECONDS // self.per_day
        ticks = whole.astype(np.int64) * step + np.rint((counts - whole) * step).astype(np.int64)
        found = pd.Index(ticks.view("timedelta64[us]" if self.is_span else "datetime64[us]")).where(known)
        return found if self.zone is None else found.tz_localize("UTC").tz_convert(self.zone)

    def read(self, column: pa.ChunkedArray) -> pd.Index:
        """The times in a column of this clock."""
        if pa.types.is_timestamp(column.type) or pa.types.is_duration(column.type):
            return pd.Index(column.to_pandas())
        if pa.types.is_time(column.type):
            return pd.Index(column.cast(pa.time64("ns")).cast(pa.int64()).cast(pa.duration("ns")).to_pandas())
        column = column.cast(pa.int32()) if pa.types.is_date(column.type) else column
        return self.times(column.cast(pa.float64(), safe=False).to_numpy())

    def adopt(self, times: pd.Index) -> pd.Index:
        """Times of any kind as this clock's. A period stands for its start, and a time with no zone is local."""
        if self.is_span or (isinstance(times, pd.PeriodIndex) and times.freqstr == self.period):
            return times
        times = times.to_timestamp(how="start") if isinstance(times, pd.PeriodIndex) else times
        if self.zone is None:
            return times.tz_localize(None).to_period(self.period) if self.period else times.tz_localize(None)
        if times.tz is None:
            return times.tz_localize(self.zone, ambiguous=np.ones(len(times), bool), nonexistent="shift_forward")
        return times.tz_convert(self.zone)

    def counts(self, times: pd.Index) -> Host:
        """Times of any kind as this clock's numbers, with NaN for NaT."""
        times = self.adopt(times)
        found = times.asi8.astype(np.float64)
        if self.per_day is not None:
            ticks = DAY * int(np.timedelta64(1, "s") / np.timedelta64(1, times.unit))
            found = found / (ticks / self.per_day) if ticks >= self.per_day else found * (self.per_day / ticks)
        return np.where(times.isna(), np.nan, found + self.origin)

    def parse(self, written: Any) -> Any:
        """A constant of a formula as one of this clock's times. Raises ValueError if it is none."""
        if isinstance(written, (int, float)):
            return self.times(np.array([self.number(written)], float))[0]
        if self.is_span:
            if self.period is not None:
                raise ValueError("a difference of periods is a plain number")
            if isinstance(written, str) and not re.search(r"[:A-Za-z]", written):
                raise ValueError("a length of time is written with its unit, as in '30 days'")
            text = f"{written}:00" if re.fullmatch(r"\d\d?:\d\d", str(written)) else written
            return pd.Timedelta(text)
        if isinstance(written, str):
            if not re.match(r"\d{4}(?!\d)|\d{8}$", written):
                raise ValueError("a date is written with the year first, as in '2020-04-01'")
            written = re.sub(r"^(\d{4})m(\d\d?)$", r"\1-\2", written)  # as Stata writes months
            if self.period is not None:
                return pd.Period(written, self.period)
            written = pd.Period(written, "Q") if "Q" in written.upper() else pd.Timestamp(written)
        if not isinstance(written, (pd.Period, datetime.date)):
            raise ValueError("it is not a point in time")
        return self.adopt(pd.Index([written if isinstance(written, pd.Period) else pd.Timestamp(written)]))[0]

    def number(self, written: Any) -> float:
        """A constant of a formula as one of this clock's numbers. Beside years, 2001 is the year."""
        if not isinstance(written, (int, float)):
            return float(self.counts(pd.Index([self.parse(written)]))[0])
        is_year = not self.is_span and (self.period or "").startswith("Y") and 1000 <= written <= 9999
        return written - 1970 * is_year

    def convert(self, to: Clock | str, counts: Host) -> Host:
        """Numbers as those of another clock; or as one of the `PARTS`; or as their zone's ``"offset"`` from UTC."""
        distinct, places = np.unique(counts, return_inverse=True)
        times = self.times(distinct)
        if isinstance(to, Clock):
            found = np.where(np.isinf(distinct), distinct, to.counts(times))
        elif to == "offset":
            found = np.nan_to_num(self.span.counts(times.tz_localize(None) - times.tz_convert(None)))
        else:
            part = getattr(
                times, {"dayofweek": "day_of_week", "weekday": "day_of_week", "dayofyear": "day_of_year"}.get(to, to)
            )
            found = np.where(times.isna(), np.nan, np.asarray(part, float))
        converted: Host = found[places]
        return converted


STATA = {
    "td": Clock(origin=3653),
    "tc": Clock(1000 * DAY, origin=3653 * 1000 * DAY),
    "tm": Clock(None, "M", 120),
    "tq": Clock(None, "Q-DEC", 40),
}
"""Stata counts from 1960, and its numbers stay as they are."""
