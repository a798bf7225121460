"""Tells a file's format from its name and its first bytes, and chooses the data among the files of a folder."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import PurePosixPath

from hdfe_dask.errors import DataError
from hdfe_dask.sources import packing
from hdfe_dask.sources.datafile import DataFile

ENDINGS = {
    **dict.fromkeys([".parquet", ".parq", ".pq"], "Parquet"),
    **dict.fromkeys([".csv", ".tsv", ".tab"], "CSV"),
    **dict.fromkeys([".feather", ".arrow", ".arrows", ".ipc"], "Arrow"),
    **dict.fromkeys([".jsonl", ".ndjson"], "JSON Lines"),
    **dict.fromkeys([".sav", ".zsav"], "SPSS"),
    **{".dta": "Stata", ".orc": "ORC", ".sas7bdat": "SAS", ".xpt": "SAS transport", ".bin": "data.bin"},
}

_MAGIC = {
    rb"PAR1": "Parquet",
    rb"ARROW1\0|FEA1|\xff\xff\xff\xff...\0": "Arrow",
    rb"ORC[\0-\x08\n-\x1f\x80-\xff]": "ORC",
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\0": "Stata",
    rb"\0{12}\xc2\xea\x81\x60": "SAS",
    rb"HEADER RECORD\*{7}LIB": "SAS transport",
    rb"\$FL[23]": "SPSS",
    rb'(\xef\xbb\xbf)?\s*\{\s*"[^"\n]*"\s*:': "JSON Lines",
}
_FOREIGN = {
    rb"(\xef\xbb\xbf)?\s*\[\s*[{\[]": "one JSON array. Write it as JSON Lines, with an object on each line",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook. Save the table as CSV",
    rb"RD[XAB][23]\n|X\n\0\0\0": "an R data file. Write the table from R with arrow::write_parquet()",
    rb"SQLite format 3|.{8}DUCK": "a database. Pass a DuckDB relation of its table, or export that as Parquet",
    rb"\x89HDF": "an HDF5 file. Write the table as Parquet",
    rb"Obj\x01": "an Avro file. Write the table as Parquet",
    rb"\x80[\x04\x05]\x95": "a pickle. Load it yourself, and pass the table",
}
_FIRST_CHOICE = frozenset({"Parquet", "CSV", "Stata", "data.bin"})
_MAY_BE_DATA = frozenset(".txt .dat .data .asc .psv .json .xls .xlsx .rds .rdata .avro .por .7z .rar .tar .tgz".split())
_PAPERS = re.compile(
    r"(?i)(read_?me|codebook).*|licen[cs]e|notes?|change(log|s)|requirements|manifest|metadata|schema|(make|docker)file"
)
_BESIDE = re.compile(r"\.(crc|md5|sha\d*|sig|asc|idx|lock|meta|md)")


def stem_and_ending(path: str) -> tuple[str, str]:
    """Of a file's name without the ending of its compression."""
    name = PurePosixPath(path)
    while name.suffix.lower() in packing.ENDINGS:
        name = name.with_suffix("")
    return name.stem, name.suffix.lower()


def by_content(start: bytes) -> str | None:
    return next((kind for magic, kind in _MAGIC.items() if re.match(magic, start, re.DOTALL)), None)


def format_of(file: DataFile, look: bool = False) -> str | None:
    """By its ending. Its first bytes decide if the ending says little, or if it is to be ``look``ed at anyway."""
    named = ENDINGS.get(stem_and_ending(file.path)[1])
    if (named not in (None, "data.bin") and not look) or not file.size:
        return named
    start = packing.head(file, 256)
    if named == "data.bin":  # its first bytes are any number
        return "Parquet" if start.startswith(b"PAR1") else named
    for magic, words in _FOREIGN.items() if look else ():
        if re.match(magic, start, re.DOTALL):
            raise DataError(f"{file.path} is {words}.")
    return by_content(start) or named


def choose(files: Sequence[DataFile]) -> tuple[list[DataFile], list[DataFile]]:
    """The data among a folder's files, and the others that may hold rows too."""
    ranks: list[list[DataFile]] = [[], [], [], []]
    for file in files:
        stem, ending = stem_and_ending(file.path)
        is_packed = PurePosixPath(file.path).suffix.lower() in packing.ENDINGS
        try:
            kind = format_of(file)
        except DataError:
            kind = None
        is_renamed = stem_and_ending(stem)[1] in ENDINGS and not _BESIDE.fullmatch(ending)  # such as a.csv.part
        is_plain = kind == "Parquet" and not is_packed
        if (ending in ENDINGS or is_plain) and kind in _FIRST_CHOICE:
            ranks[0].append(file)
        elif not file.size or (ending not in ENDINGS and _PAPERS.fullmatch(stem)):
            continue
        elif kind is not None:
            ranks[1].append(file)
        elif ending in (".txt", ".dat", ".psv") or (not ending and (is_packed or re.search(r"\d", stem))):
            ranks[2].append(file)
        elif is_packed or is_renamed or ending in _MAY_BE_DATA or re.fullmatch(r"[.\d]*", ending):
            ranks[3].append(file)
    chosen = next(filter(None, ranks[:3]), [])
    return chosen, [file for rank in ranks if rank is not chosen for file in rank]


def detect_format(files: Sequence[DataFile]) -> str:
    kinds = {format_of(file, look=len(files) == 1) or "CSV": file.path for file in files}
    if len(kinds) > 1:
        raise DataError(
            f"The data mix formats: {' and '.join(kinds.values())}. "
            "Name the files of one, with a glob such as '*.parquet'."
        )
    return next(iter(kinds))
