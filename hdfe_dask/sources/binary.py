"""``data.bin``, the exchange format for Fortran, Julia and Stata programs. docs/formats.md gives its layout."""

from __future__ import annotations

import struct
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from hdfe_dask.errors import DataError
from hdfe_dask.reduce.engine import Engine
from hdfe_dask.sources.base import FilePart, Needs, Scan, even_step
from hdfe_dask.sources.datafile import DataFile
from hdfe_dask.sources.files import FileSource

_HEAD = struct.Struct("<qiiii")
_ID = np.dtype("<i4")
_CHECK_ROWS = 1 << 21
_MOST_BLOCKS = 1_000_000


@dataclass(frozen=True)
class Header:
    """``precision`` is None in a header of 24 bytes, 0 for float64 and 1 for float32."""

    rows: int
    regressors: int
    effects: int
    has_cluster: int
    has_weights: int
    precision: int | None

    @staticmethod
    def is_sensible(start: bytes, size: int) -> bool:
        """Whether a file starts as a data.bin does."""
        rows, regressors, effects, *flags = _HEAD.unpack(start[: _HEAD.size].ljust(_HEAD.size, b"\xff"))
        return bool(rows > 0 and 0 <= regressors < _MOST_BLOCKS and 0 <= effects < _MOST_BLOCKS and {*flags} <= {0, 1})

    @staticmethod
    def read(file: DataFile) -> Header:
        with file.open() as handle:
            start = handle.read(_HEAD.size + 4)
        if len(start) < _HEAD.size + 4:
            raise DataError(f"{file.path} has {file.size} bytes, too few for the header and a row. Write it again.")
        short = Header(*_HEAD.unpack_from(start), None)  # type: ignore[call-arg]
        if not Header.is_sensible(start, file.size):
            raise DataError(
                f"The header block of {file.path} makes no sense: {short}. "
                "Write it little-endian, with an int64 N and no record markers."
            )
        flag = int.from_bytes(start[-4:], "little")
        header = replace(short, precision=flag) if flag in (0, 1) and short.size != file.size else short
        if header.size != file.size:
            ends = ((name, offset + kind.itemsize * header.rows) for name, (offset, kind) in header.blocks.items())
            cut = next((name for name, end in ends if end > file.size), None)
            fault = (
                f"it ends inside the block {cut!r}"
                if cut
                else f"bytes are left after the last block, {list(header.blocks)[-1]!r}"
            )
            raise DataError(
                f"{file.path} has {file.size:,} bytes, but its header ({header}) calls for {header.size:,}: "
                f"{fault}. Write it again."
            )
        return header

    def __str__(self) -> str:
        flags = f"has_cluster={self.has_cluster}, has_weights={self.has_weights}"
        return f"N={self.rows}, K={self.regressors}, n_fe={self.effects}, {flags}"

    def __bytes__(self) -> bytes:
        start = _HEAD.pack(self.rows, self.regressors, self.effects, self.has_cluster, self.has_weights)
        return start if self.precision is None else start + struct.pack("<i", self.precision)

    @property
    def blocks(self) -> dict[str, tuple[int, Any]]:
        """Each column's offset and type."""
        real = np.dtype("<f4" if self.precision else "<f8")
        kinds = {
            "y": real,
            **{f"x{j + 1}": real for j in range(self.regressors)},
            **{f"fe{j + 1}": _ID for j in range(self.effects)},
        }
        kinds |= dict([("cluster", _ID)] * self.has_cluster + [("weight", real)] * self.has_weights)
        found, offset = {}, len(bytes(self))
        for name, kind in kinds.items():
            found[name], offset = (offset, kind), offset + kind.itemsize * self.rows
        return found

    @property
    def size(self) -> int:
        offset, kind = list(self.blocks.values())[-1]
        return int(offset + kind.itemsize * self.rows)

    @property
    def formula(self) -> str:
        """y on W and nothing else: without effects, a constant must be one of W's columns."""
        regressors = [name for name in self.blocks if name.startswith("x")]
        effects = " + ".join(name for name in self.blocks if name.startswith("fe"))
        return f"y ~ {' + '.join(regressors) or 1} | {effects}" if effects else f"y ~ {' + '.join(['0', *regressors])}"


@dataclass(frozen=True)
class _Slice:
    file: DataFile
    header: Header
    rows: range

    @property
    def files(self) -> list[DataFile]:
        return [self.file]

    @property
    def size(self) -> int:
        return len(self.rows)

    def read(self, schema: pa.Schema, limit: int) -> Iterator[list[tuple[str, pa.Table]]]:
        step = even_step(len(self.rows), limit)
        for start in range(0, len(self.rows), step):
            rows = self.rows[start : start + step]
            yield [(self.file.path, pa.table({name: self.column(name, rows) for name in schema.names}))]

    def column(self, name: str, rows: range) -> np.ndarray:
        offset, kind = self.header.blocks[name]
        with self.file.open() as handle:
            handle.seek(offset + kind.itemsize * rows.start)
            return np.frombuffer(handle.read(kind.itemsize * len(rows)), kind)

    def check_ids(self, names: Sequence[str]) -> None:
        for name in names:
            ids = self.column(name, self.rows)
            if ids.min() < 1:
                row = int((ids < 1).argmax())
                raise DataError(
                    f"The block {name!r} of {self.file.path} has the id {ids[row]} in row {self.rows[row] + 1:,}. "
                    "Ids start at 1."
                )


def _pick(file: DataFile, header: Header, names: Sequence[str], rows: np.ndarray) -> pa.Table:
    """One small read for each value. A memory map would keep whole pages, and count them as this process's."""
    columns = {}
    with Path(file.path).open("rb", buffering=0) as handle:
        for name, (offset, kind) in ((name, header.blocks[name]) for name in names):
            found = []
            for place in (offset + kind.itemsize * rows).tolist():
                handle.seek(place)
                found.append(handle.read(kind.itemsize))
            columns[name] = np.frombuffer(b"".join(found), kind)
    return pa.table(columns)


class BinSource(FileSource):
    @property
    def header(self) -> Header:
        if len(self.listing.files) > 1:
            raise DataError("Each data.bin numbers its own levels, so several cannot be read as one. Name one file.")
        return Header.read(self.listing.files[0])

    def names(self, engine: Engine, some: Sequence[str]) -> list[str]:
        return list(self.header.blocks)

    def scan(self, engine: Engine, needs: Needs) -> Scan:
        header, file = self.header, self.listing.files[0]
        needs.check(header.blocks, file.path)

        def slices(rows: int) -> list[tuple[FilePart, int]]:
            every, step = range(header.rows), even_step(header.rows, rows)
            return [(_Slice(file, header, part), len(part)) for part in (every[at : at + step] for at in every[::step])]

        if ids := [name for name in needs.columns if header.blocks[name][1] == _ID]:
            check = partial(_Slice.check_ids, names=ids)
            engine.reduce("check-ids", check, engine.hold([part for part, _ in slices(_CHECK_ROWS)]))
        schema = pa.schema((name, pa.from_numpy_dtype(header.blocks[name][1])) for name in needs.columns)
        return Scan(
            schema,
            header.rows,
            lambda rows: engine.hold([part for part, _ in slices(rows)]),
            rereadable=slices,
            pick=partial(_pick, file, header, needs.columns) if file.local else None,
        )
