"""Spares the pass over the keys where Parquet's footers show that the rows are sorted by the largest effect.

As with the survey, a wrong guess costs only time.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyarrow as pa

from hdfe_dask.backend import Key
from hdfe_dask.partitioning.plan import FEW_LEVELS
from hdfe_dask.reduce.engine import Engine, Held
from hdfe_dask.sources.base import Part, Reader
from hdfe_dask.sources.bounds import integer_ranges
from hdfe_dask.sources.parquet import ParquetPart

LEAST_ROWS = 500_000
_HEAD_ROWS = 30_000


def sorted_by(engine: Engine, reader: Reader, parts: Held[Part], keys: Sequence[Key]) -> Key | None:
    """The key whose ranges follow one another, if its first rows show more levels than any other key can have."""
    names = list(dict.fromkeys(name for key in keys for name in key))
    groups = engine.reduce("bounds", partial(_ranges, pa.schema(map(reader.schema.field, names))), parts)
    if any(len(own) < len(names) for _, own in groups):
        return None
    ends = {name: [own[name] for _, own in groups] for name in names}
    spans = {name: max(high for _, high in own) - min(own)[0] + 1 for name, own in ends.items()}
    most = {key: math.prod(map(spans.__getitem__, key)) for key in keys}
    key, rows = max(keys, key=most.__getitem__), sum(size for size, _ in groups)
    if len(key) > 1 or any(one[1] > two[0] for one, two in itertools.pairwise(sorted(ends[key[0]]))):
        return None
    head = replace(reader.on_host(), limit=min(_HEAD_ROWS, reader.limit, groups[0][0]))
    count, levels, span = engine.reduce("head", partial(_head, head, key[0]), parts.pick([0]))
    # Rows that went through the key's range again and again would use it up too fast.
    is_once = span * groups[0][0] <= 1.3 * count * (ends[key[0]][0][1] - ends[key[0]][0][0])
    others = (size for own, size in most.items() if own != key)
    return key if count and is_once and levels * rows / count > max(10 * FEW_LEVELS, *others, 0) else None


def _ranges(schema: pa.Schema, part: Part) -> list[tuple[int, dict[str, list[int]]]]:
    return integer_ranges(part, schema) if isinstance(part, ParquetPart) else [(0, {})]


def _head(reader: Reader, name: str, part: Part) -> tuple[int, int, int]:
    """Of the first rows: how many, their levels, and their range; or zeros if they are not sorted."""
    values = next(reader.batches(part, [name]))[0].to_numpy()
    if (values[1:] < values[:-1]).any():
        return 0, 0, 0
    return len(values), int(np.count_nonzero(values[1:] > values[:-1])), int(values[-1]) - int(values[0])
