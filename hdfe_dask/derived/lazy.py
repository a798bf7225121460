"""Lags in a Dask graph that needs no engine."""

from __future__ import annotations

import pickle
import uuid
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import pandas as pd
import pyarrow as pa

from hdfe_dask.derived.expressions import Fitted
from hdfe_dask.derived.panel import Lags, in_row_order
from hdfe_dask.derived.part import ViewPart, bucket_part, homeward, outward
from hdfe_dask.errors import DeviceError


def lazy_lags(
    lags: Lags, settled: Mapping[str, Fitted], limit: int, parts: Sequence[Any], count: int, method: str
) -> list[Any]:
    """From a delayed `ViewPart` for each part, its delayed mail for `with_mail`, by way of ``count`` buckets.

    Parcels travel as the rows of a Dask DataFrame, whose shuffle ``method`` needs no task for each pair of parts.
    """
    import dask.dataframe as dd

    office, meta = _Office(lags, settled, limit, count), _envelopes([])
    shared = dask.delayed(office, name=f"lags-{uuid.uuid4().hex}", traverse=False)

    def delivered(mail: Any, boxes: int) -> Any:
        return mail.set_index("to", divisions=list(range(boxes + 1)), shuffle_method=method)

    with dask.config.set({"dataframe.convert-string": False}):
        sent = [shared.send(part, number) for number, part in enumerate(parts)]
        buckets = delivered(dd.from_delayed(sent, meta=meta, verify_meta=False), count)
        found: list[Any] = delivered(
            buckets.map_partitions(office.answer, meta=meta, clear_divisions=True), len(parts)
        ).to_delayed()
    return found


def with_mail(part: ViewPart, mail: pd.DataFrame) -> ViewPart:
    parcels = _parcels(mail)
    if sum(map(len, parcels)) != part.size:
        raise DeviceError(
            "Some lags were lost between workers that share no disk. Ask for this result again, with the client "
            "that will compute it as client= or as Dask's current one."
        )
    return part.holding(in_row_order(parcels)) if parcels else part


@dataclass(frozen=True)
class _Office:
    lags: Lags
    settled: Mapping[str, Fitted]
    limit: int
    count: int

    def send(self, part: ViewPart, number: int) -> pd.DataFrame:
        return _envelopes(outward(self.lags, self.count, self.limit, part, number))

    def answer(self, mail: pd.DataFrame) -> pd.DataFrame:
        parcels = _parcels(mail)
        return _envelopes(
            homeward(self.lags, bucket_part(self.settled, self.lags.bucket(parcels)[1])) if parcels else []
        )


def _envelopes(batches: Iterable[Sequence[tuple[int, pa.Table]]]) -> pd.DataFrame:
    pairs = [(to, pickle.dumps(parcel, protocol=5)) for batch in batches for to, parcel in batch]
    parcels = pd.Series([parcel for _, parcel in pairs], dtype=object)
    return pd.DataFrame({"to": np.array([to for to, _ in pairs], np.int64), "parcel": parcels})


def _parcels(mail: pd.DataFrame) -> list[pa.Table]:
    return [pickle.loads(parcel) for parcel in mail["parcel"]]
