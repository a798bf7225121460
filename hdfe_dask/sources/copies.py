"""Finds files that are copies of one another, and so count their rows twice."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterable, Sequence
from pathlib import PurePosixPath

from hdfe_dask.errors import listed
from hdfe_dask.sources.datafile import DataFile
from hdfe_dask.sources.formats import stem_and_ending

COMPARED = 100
"""Files whose first rows, so many, are the same look like copies."""

_COPY = re.compile(r"(?i)^copy of |( - |[ _-])copy( \(?\d+\)?)?$| ?\(\d\d?\)$|\.(snappy|zstd|gzip)$")


def digest(*parts: bytes) -> str:
    return hashlib.blake2b(b"".join(parts), digest_size=16).hexdigest()


def copy_notes(files: Sequence[DataFile], digests: Iterable[str | None]) -> list[str]:
    """By a digest of part of each file's rows, or by names such as a.csv, a.csv.gz and 'a (1).csv'."""
    first: dict[object, str] = {}
    pairs = []
    for file, content in zip(files, digests, strict=True):
        folders = tuple(sorted((name, str(value)) for name, value in file.partition.items()))
        name = PurePosixPath(file.path).parent, _COPY.sub("", stem_and_ending(file.path)[0])
        twins = [first.setdefault(key, file.path) for key in ([(content, folders), name] if content else [])]
        pairs += [f"{twin} and {file.path}" for twin in twins if twin != file.path][:1]
    return [
        f"These look like copies, and the rows of both were counted: {listed(pairs, 3, '; ')}. If so, remove one."
    ] * bool(pairs)
