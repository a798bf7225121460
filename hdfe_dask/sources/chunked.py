"""Formats that are read once, a chunk at a time, and held: their types or their sizes show only as they are read."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pyarrow as pa

from hdfe_dask.errors import DataError
from hdfe_dask.reduce.engine import Engine
from hdfe_dask.sources.base import FilePart, Needs, Part, Scan, Shape, TablePart, held_scan
from hdfe_dask.sources.copies import COMPARED, copy_notes, digest
from hdfe_dask.sources.datafile import DataFile
from hdfe_dask.sources.files import FileSource

CHUNK_CELLS = 4_000_000


@dataclass(frozen=True)
class Outline:
    """A file's columns, and the pieces in which tasks can read it."""

    names: list[str]
    pieces: Sequence[Any] = (None,)


@dataclass(frozen=True)
class _Piece:
    chunks: Callable[[DataFile, Any, list[str]], Iterator[pa.Table]]
    file: DataFile
    stored: list[str]
    piece: Any

    @property
    def files(self) -> list[DataFile]:
        return [self.file]

    def tables(self, columns: Sequence[str]) -> Iterator[pa.Table]:
        for table in self.chunks(self.file, self.piece, self.stored):
            yield self.file.with_partition(table, columns, len(table))

    def read(self, schema: pa.Schema, limit: int) -> Iterator[list[tuple[str, pa.Table]]]:
        for table in self.tables(schema.names):
            yield from TablePart(self.file.path, table).read(schema, limit)


class ChunkedSource(FileSource):
    is_typed = True
    """False for a format whose rows may leave out a column, and in which dates are text."""

    @staticmethod
    @abstractmethod
    def outline(file: DataFile) -> Outline: ...

    @staticmethod
    @abstractmethod
    def chunks(file: DataFile, piece: Any, columns: list[str]) -> Iterator[pa.Table]: ...

    def names(self, engine: Engine, some: Sequence[str]) -> list[str]:
        return self._names(engine.collect("headers", self.outline, engine.hold(self.listing.files)))

    def scan(self, engine: Engine, needs: Needs) -> Scan:
        files, pieces = self.listing.files, []
        outlines = engine.collect("headers", self.outline, engine.hold(files))
        if self.is_typed:
            needs.check(self._names(outlines), "the data")
        for file, outline in zip(files, outlines, strict=True):
            stored = [name for name in needs.columns if name in outline.names or name not in file.partition]
            for name in (name for name in stored if self.is_typed and outline.names.count(name) != 1):
                fault = "has more than one column named" if name in outline.names else "lacks the column"
                raise DataError(
                    f"{file.path} {fault} {name!r}. Every file needs each column of the model exactly once."
                )
            pieces += [_Piece(self.chunks, file, stored or outline.names[:1], piece) for piece in outline.pieces]
        parse = partial(_parse, needs.columns, self.is_typed)
        reports, parts = engine.expand("parse", parse, engine.hold(list(enumerate(pieces)) or [(0, None)]))
        found, sizes, digests = engine.fetch(reports), [0] * len(pieces), dict[str, str]()
        for number, content, shape in found:
            sizes[number] += shape.rows
            digests.setdefault(shape.origin, content)
        shapes = [shape for _, _, shape in found]
        if not shapes:
            raise DataError(f"There are no rows in {', '.join(self.listing.roots)}.")
        seen = (field.name for shape in shapes for field in shape.schema if field.type != pa.null())
        needs.check(dict.fromkeys([*self._names(outlines), *seen]), "the data")
        again: list[tuple[FilePart, int]] = list(zip(pieces, sizes, strict=True))
        notes = (*self.listing.notes, *copy_notes(files, (digests.get(file.path) for file in files)))
        return held_scan(shapes, parts, needs, notes, is_held=True, rereadable=lambda rows: again)

    def _names(self, outlines: list[Outline]) -> list[str]:
        pairs = zip(self.listing.files, outlines, strict=True)
        return list(dict.fromkeys(name for file, outline in pairs for name in (*outline.names, *file.partition)))


def _parse(columns: tuple[str, ...], is_typed: bool, job: tuple[int, _Piece | None]) -> Iterator[tuple[Any, Part]]:
    number, piece = job
    for table in filter(len, piece.tables(columns)) if piece else ():
        assert piece is not None
        content = digest(str([own.to_string(window=COMPARED) for own in table.slice(0, COMPARED).columns]).encode())
        yield (number, content, Shape.of(piece.file.path, table, not is_typed)), TablePart(piece.file.path, table)
