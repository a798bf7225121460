"""cuDF frames, and the partitions of Dask-cuDF ones, which stay on the device when the fit runs there."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from hdfe_dask.backend import Backend, Table
from hdfe_dask.sources.base import Part, Shape, TablePart, even_step
from hdfe_dask.sources.schema import unify


@dataclass(frozen=True)
class ResidentPart:
    """Rows on the device, with the categories that their frame declared."""

    origin: str
    backend: Backend
    table: Table
    schema: pa.Schema
    categories: dict[str, tuple[object, ...]]

    def fits(self, backend: Backend, schema: pa.Schema) -> bool:
        return all(self.schema.field(field.name).type == field.type for field in schema)

    def ingest(self, backend: Backend, schema: pa.Schema, limit: int) -> Iterator[Table]:
        table = backend.tables.select(self.table, tuple(schema.names))
        step = even_step(len(table), limit)
        for start in range(0, len(table), step):
            yield (
                table
                if step == len(table)
                else backend.tables.take(table, backend.xp.arange(start, min(start + step, len(table))))
            )

    @property
    def size(self) -> int:
        return len(self.table)

    def read(self, schema: pa.Schema, limit: int) -> Iterator[list[tuple[str, pa.Table]]]:
        for table in self.ingest(self.backend, schema, limit):
            yield [(self.origin, self.backend.tables.to_arrow(table))]


def cudf_part(backend: Backend, frame: Any, origin: str) -> tuple[Shape, Part]:
    """A frame's schema and size, and its rows. Types that the device cannot take directly go by way of the host."""
    head = frame.head(0).to_arrow(preserve_index=False)
    plain = unify([(origin, head.schema)], head.column_names)
    coded = [field.name for field in head.schema if pa.types.is_dictionary(field.type)]
    categories = {name: tuple(frame[name].dtype.categories.to_arrow().to_pylist()) for name in coded}
    if (
        backend.ingest is None
        or any(isinstance(kind, pa.BaseExtensionType) for kind in head.schema.types)
        or not all(map(backend.ingest.supports, plain.types))
        or not all(categories.values())
    ):
        table = frame.to_arrow(preserve_index=False)
        return Shape.of(origin, table), TablePart(origin, table)
    return Shape(origin, head.schema, len(frame)), ResidentPart(
        origin, backend, backend.ingest.from_frame(frame, plain), plain, categories
    )
