"""Works out how a delimited text file is laid out, from its first megabyte."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from hdfe_dask.columns.text import ISO_TIME, odd_ones
from hdfe_dask.errors import DataError, FormulaError, require_choice
from hdfe_dask.keywords import checked
from hdfe_dask.sources.copies import COMPARED, digest
from hdfe_dask.sources.datafile import DataFile
from hdfe_dask.sources.formats import by_content
from hdfe_dask.sources.textfile import Fields, decode, open_text

MISSING = (
    *("", "NA", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NAN", "NaT", "NULL", "null", "\\N"),
    *(f".{letter}" for letter in ["", ".", *"_abcdefghijklmnopqrstuvwxyz"]),
)
TRUE, FALSE = ("true", "True", "TRUE"), ("false", "False", "FALSE")

_HEAD_BYTES = 1 << 20
_HEAD_RECORDS = 1000
_HEADER_WITHIN = 100
_DELIMITERS = "\t;|, "
_MANY_VALUES = 20


@dataclass(frozen=True)
class Csv:
    """CSV or TSV data with the options that settle what a file leaves open. Pass it as ``data``.

    A plain path does just as well for a file that needs no option.

    Args:
        path: a file, folder, glob, URL or list of them.
        delimiter: the character between fields.
        decimal: ``"."`` or ``","``.
        thousands: a character that groups digits.
        encoding: a codec's name, such as ``"cp1250"``.
        na_values: spellings of a missing value, besides the usual ones.
        keep_default_na: False makes only empty fields and ``na_values`` missing, so that ``NA`` can be Namibia.
        skip_rows: the number of lines above the header.
        header: False for a file whose first row is data. Its columns are ``V1``, ``V2`` and so on.
        names: the columns' names. They mean that the file has no header, unless ``header`` is True.
        quoting: how a quotation mark is written inside a field: ``"doubled"``, after a ``"backslash"``, or as it is
            in a file that has ``"none"`` around its fields.
    """

    path: Any
    _: KW_ONLY
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    encoding: str | None = None
    na_values: Sequence[str] = ()
    keep_default_na: bool = True
    skip_rows: int | None = None
    header: bool | None = None
    names: Sequence[str] = ()
    quoting: str | None = None

    def __post_init__(self) -> None:
        require_choice("quoting", self.quoting or "doubled", ["doubled", "backslash", "none"])
        if not isinstance(self.header, (bool, type(None))):
            raise FormulaError(f"header={self.header!r} must be True or False. For lines above it, give skip_rows.")
        if not isinstance(self.names, (list, tuple)) or not all(isinstance(name, str) for name in self.names):
            raise FormulaError(f"names={self.names!r} must be a list of text.")
        for name in ("delimiter", "thousands", "encoding"):
            if not isinstance(getattr(self, name), (str, type(None))):
                raise FormulaError(f"{name}={getattr(self, name)!r} must be text.")
        if isinstance(self.na_values, Mapping):
            raise FormulaError(
                "na_values must be a list, which holds for every column. For one column, write x.where(x != -99) "
                "in the formula."
            )
        if self.delimiter is not None and (len(self.delimiter.encode()) != 1 or self.delimiter in '"\r\n'):
            raise FormulaError(f"delimiter={self.delimiter!r} must be one ASCII character, such as ';'.")
        if self.decimal not in (None, ".", ","):
            raise FormulaError(f"decimal={self.decimal!r} must be '.' or ','.")
        if self.thousands is not None and (len(self.thousands) != 1 or self.thousands == self.decimal):
            raise FormulaError(f"thousands={self.thousands!r} must be one character, and not the decimal mark.")
        if self.skip_rows is not None and (not hasattr(self.skip_rows, "__index__") or self.skip_rows < 0):
            raise FormulaError(f"skip_rows={self.skip_rows!r} must be a whole number, and must not be negative.")
        try:
            "".encode(self.encoding or "utf-8")
            codecs.lookup(self.encoding or "utf-8")
        except LookupError:
            raise FormulaError(f"encoding={self.encoding!r} is not known. Try 'utf-8', 'cp1252' or 'utf-16'.") from None

    @property
    def extra_missing(self) -> list[str]:
        given: Any = self.na_values
        is_one = isinstance(given, str) or not isinstance(given, Iterable)
        return [] if given is None else [str(given)] if is_one else list(map(str, given))

    @property
    def missing_numbers(self) -> list[float]:
        """A code such as -99 is missing however many decimals it is written with."""
        plain = (value.replace(",", ".") for value in self.extra_missing)
        return [float(value) for value in plain if re.fullmatch(r"[-+]?(0|[1-9]\d*)(\.\d*)?", value)]

    @property
    def missing(self) -> tuple[str, ...]:
        return (*(MISSING if self.keep_default_na else [""]), *self.extra_missing)


Csv.__init__ = checked(name="Csv")(Csv.__init__)  # type: ignore[method-assign]


@dataclass(frozen=True)
class Dialect:
    """One file's layout.

    Attributes:
        names: the columns, with "" for one that the header does not name.
        start: the offset of the first row in the file's text, and ``line`` the number of its line.
        seekable: whether blocks can be read from the middle of the file.
        looks: for each needed column that has values in the head, whether most are "numbers", "dates" or "text".
        digest: of the first rows.
        has_odd_row_names: whether the first field was taken for R's row names, though it does not look like them.
    """

    names: list[str]
    fields: Fields
    decimal: str
    start: int
    line: int
    seekable: bool
    looks: dict[str, str]
    digest: str | None
    has_odd_row_names: bool = False


@dataclass(frozen=True)
class _Record:
    fields: list[str]
    end: int
    line: int


def sniff(file: DataFile, options: Csv, wanted: Sequence[str]) -> Dialect | None:
    """None for a file of white space. The header is the early row that names most ``wanted`` columns, in any case."""
    with open_text(file, options.encoding) as (stream, seekable):
        head = stream.read(_HEAD_BYTES)
    if (kind := by_content(head)) is not None and (kind != "JSON Lines" or options.delimiter is None):
        raise DataError(f"{file.path} is not delimited text, but {kind}. Name it by itself, as a plain path.")
    if b"\0" in head[:4096]:
        raise DataError(
            f"{file.path} is neither Parquet nor delimited text, nor of another format that can be read. "
            "A data.bin must end in .bin."
        )
    skipped = len(codecs.BOM_UTF8) if head.startswith(codecs.BOM_UTF8) else 0
    lines = io.StringIO(head[skipped:].decode("latin-1"), newline="").readlines()
    if len(head) == _HEAD_BYTES and len(lines) > 1:
        lines.pop()
    spelling = {_normal(name): name for name in wanted}
    folded = {name.casefold() for name in spelling}
    has_header = not options.names if options.header is None else options.header
    is_sought = has_header and not options.names and options.skip_rows is None
    quoting = options.quoting or ("backslash" if has_escapes(head) else "doubled")
    layouts = [Fields(delimiter, quoting=quoting) for delimiter in options.delimiter or _DELIMITERS]
    best: tuple[tuple[Any, ...], Fields, list[_Record]] | None = None
    for layout in layouts + [Fields(" ", True, quoting)] * (options.delimiter in (None, " ")):
        records = list(itertools.islice(_records(lines, layout, options.skip_rows or 0), _HEAD_RECORDS))
        widths = Counter(len(record.fields) for record in records)
        for at, record in enumerate(records[: _HEADER_WITHIN if is_sought else 1]):
            fields, ((width, count),) = set(map(_normal, record.fields)), widths.most_common(1)
            named = len(folded & set(map(str.casefold, fields))), len(spelling.keys() & fields)
            fits = abs(len(record.fields) - width) <= 1 and width > 1
            is_even = count >= len(records) - at - 1 and (layout.delimiter != " " or all(record.fields[1:-1]))
            score = (
                *named,
                width == len(options.names),
                fits,
                layout.delimiter != " ",
                -at,
                is_even,
                not layout.aligned,
            )
            if best is None or score > best[0]:
                best = score, layout, records[at:]
    if best is None:
        return None
    _, layout, rows = best
    names = [spelling.get(_normal(name), _normal(name)) for name in rows[0].fields]
    if has_header and not options.names and not best[0][0] and len(odd_ones(names)) <= len(names) // 2 < len(names) - 1:
        raise DataError(
            f"{file.path} seems to have no header: its first row starts {', '.join(names[:4])}. Name its columns with "
            "--names, or pass --no-header to call them V1, V2 and so on (in Python, names= or header=False to "
            "hdfe_dask.Csv)."
        )
    if options.names and len(options.names) != len(names) - (len(names) > len(options.names) and not names[-1]):
        raise DataError(
            f"{file.path} has {len(names)} fields a row, but {len(options.names)} names were given. Give one for each."
        )
    header = _Record([], sum(map(len, lines[: options.skip_rows or 0])), options.skip_rows or 0)
    if has_header or names == list(options.names):
        header, *rows = rows
    doubt = False
    if options.names or not has_header:
        names = [*options.names, ""][: len(names)] if options.names else [f"V{at + 1}" for at in range(len(names))]
    elif rows:
        names, doubt = _align(file.path, names, rows, lines, header.line if layout.aligned else None)
    samples = {
        name: [row.fields[at].strip() for row in rows if len(row.fields) == len(names)]
        for at, name in enumerate(names)
        if name
    }
    samples = {name: [value for value in values if value not in options.missing] for name, values in samples.items()}
    return Dialect(
        names=names,
        fields=layout,
        decimal=options.decimal or _decimal_mark(file, options, layout.delimiter, samples, wanted),
        start=skipped + header.end,
        line=header.line + 1,
        seekable=seekable and b"\n" in head,
        looks={name: _look(samples[name]) for name in wanted if samples.get(name)},
        digest=digest(str([row.fields for row in rows[:COMPARED]]).encode(errors="replace")) if rows else None,
        has_odd_row_names=doubt,
    )


def has_escapes(text: bytes) -> bool:
    """Whether a quotation mark follows a backslash where it can neither end a field nor be doubled."""
    return (
        b'\\"' in text
        and re.search(rb'(?<!\\)\\"[^\t;|, \r\n"]', text) is not None
        and b'"' in text.replace(b'\\"', b"")
    )


def _look(values: Sequence[str]) -> str:
    """By most of the values, or of the distinct ones, since a mark for missing may fill any share of the rows."""
    for own in (values, set(values)):
        if 2 * len([value for value in odd_ones(own) if value not in TRUE + FALSE]) < len(own):
            return "numbers" if own is values or len(own) > _MANY_VALUES else "text"
        if 2 * sum(bool(re.match(ISO_TIME, value)) for value in own) > len(own):
            return "dates"
    return "text"


def _indent(line: str) -> int:
    """Among aligned columns, only one that the header leaves blank can be that of R's or pandas' row names."""
    return len(line) - len(line.lstrip())


def _normal(name: str) -> str:
    return unicodedata.normalize("NFC", name.strip().strip("\ufeff\u200b"))


def _records(lines: list[str], layout: Fields, skip: int) -> Iterator[_Record]:
    """The records that are not blank. Lines hold one character a byte, so that lengths are offsets."""
    ends = list(itertools.accumulate(map(len, lines)))
    plain = (layout.plain(line.encode("latin-1")).decode("latin-1") for line in lines[skip:])
    quoting: Any = csv.QUOTE_NONE if layout.quoting == "none" else csv.QUOTE_MINIMAL
    reader = csv.reader(plain, delimiter=layout.delimiter, skipinitialspace=layout.delimiter != " ", quoting=quoting)
    try:
        for fields in reader:
            if any(field.strip() for field in fields):
                line = skip + reader.line_num
                yield _Record([f if f.isascii() else decode(f.encode("latin-1")) for f in fields], ends[line - 1], line)
    except csv.Error:
        return


def _align(
    path: str, names: list[str], rows: list[_Record], lines: list[str], aligned_with: int | None
) -> tuple[list[str], bool]:
    """Allow for a delimiter that ends only the header or only the rows, and for R's unnamed first column.

    Also says whether that column is in doubt. ``aligned_with`` is the header's line, if the columns are aligned.
    """
    widths, firsts = {len(row.fields) for row in rows}, [row.fields[0] for row in rows]
    cure = "Name every field with --names, and pass --skip-rows 1 (in Python, arguments of hdfe_dask.Csv)."
    if names[0] == "#" and widths == {len(names) - 1}:
        return names[1:], False
    if aligned_with is not None:
        if any(_indent(lines[aligned_with - 1]) < _indent(lines[row.line - 1]) + len(row.fields[0]) for row in rows):
            return names, False
        if widths == {len(names)} and len(set(firsts)) == len(firsts):
            raise DataError(f"The header of {path} leaves the first column blank, and a name holds a space. {cure}")
    if widths == {len(names) - 1} and not names[-1]:
        return names[:-1], False
    if widths != {len(names) + 1}:
        return names, False
    if not any(row.fields[-1].strip() for row in rows):
        return [*names, ""], False
    if len(set(firsts)) < len(firsts) or all(re.fullmatch(r"-?\d*[.,]\d+([eE].*)?", first) for first in firsts[:5]):
        raise DataError(
            f"The rows of {path} have {len(names) + 1} fields, and its header has {len(names)}. A name is missing, or "
            f"a value such as a time holds the delimiter. {cure}"
        )
    is_marked = aligned_with is not None or lines[rows[0].line - 1].startswith('"')
    return ["", *names], not (is_marked and all(map(str.isdecimal, firsts)))


def _decimal_mark(
    file: DataFile, options: Csv, delimiter: str, samples: dict[str, list[str]], wanted: Sequence[str]
) -> str:
    """A value such as 1,5 or 0,125 shows the mark; 1,234 does not, since its mark may group thousands."""
    if options.thousands in (".", ","):
        return "," if options.thousands == "." else "."

    def shown(mark: str, values: list[str]) -> bool:
        plain = re.compile(rf"[-+]?[\d.,]*[{mark}]\d+([eE][-+]?\d+)?")
        grouped = re.compile(rf"[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}")
        return any(v.count(mark) == 1 and plain.fullmatch(v) and not grouped.fullmatch(v) for v in values)

    used = {name: samples[name] for name in wanted if name in samples}
    for columns in (used, samples):
        marks = [mark for mark in ".," if any(shown(mark, values) for values in columns.values())]
        if len(marks) == 1 or (marks and columns is used):
            return marks[0]
    unclear = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}" if delimiter == ";" else r"[-+]?[1-9]\d{0,2},\d{3}")
    for name, values in used.items():
        for value in filter(unclear.fullmatch, values if values and _look(values) == "numbers" else []):
            raise DataError(
                f"Column {name!r} in {file.path} holds {value!r}, where {value[-4]!r} may mark decimals or thousands. "
                "Say which with --decimal or --thousands (in Python, the arguments of hdfe_dask.Csv)."
            )
    return "."
