"""Outputs that appear whole or not at all, and that replace only a file of their own kind."""

import json
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from hdfe_dask import scratch
from hdfe_dask.errors import DataError

_HEAD_BYTES = 1 << 16
_DATA = frozenset(".parquet .parq .pq .csv .tsv .tab .dta .bin .feather .arrow .orc .sav .zsav .sas7bdat .xpt".split())

WORD_MARK = b"hd\x04\x00hdfe"
"""An extra field in the entries of a Word document, which is a ZIP file."""

Kind = Callable[[bytes, int], bool]
"""Whether a file with these first bytes and this size is of a writer's own kind."""


def is_result(start: bytes, size: int) -> bool:
    """JSON of ours, which says its versions first; or an empty object."""
    versions = rb'.{0,200}"format_version": ?\d+,\s*"library_version"'
    return re.match(rb"(\xef\xbb\xbf)?\s*\{\s*(\}\s*$|%b)" % versions, start, re.DOTALL) is not None


def is_report(start: bytes, size: int) -> bool:
    """A printed result of ours, whose title has a fact below it, or a table of ours in any of its forms."""
    fact = rb".*\n(?=[A-Z][^\n:]{1,14}: ).{16} \S"
    tables = (
        rb"(Table: .*\n\n)?\| +\| .*\n\| :-|<table class='tex2jax_ignore|,\[1\][,\n]|PK(?s:.{,80})%b|"
        rb"(\\begin\{table\}\[htbp\]\n\\centering\n(\\(caption|label).*\n)+)?\\begin\{tabular\}\{lc" % WORD_MARK
    )
    return re.match(fact + b"|" + tables, start) is not None


def _is_prose(start: bytes, size: int) -> bool:
    """Text that is neither JSON nor mostly rows with numbers."""
    rows = [re.split(rb"[,;|\s]+", line.strip()) for line in start.splitlines()[1:20] if line.strip()]
    numbers = sum(any(re.fullmatch(rb'"?-?[\d.]+([eE][-+]?\d+)?"?', field) for field in row) for row in rows)
    is_text = b"\0" not in start and not re.match(rb'\s*[{[]\s*[{["]', start)
    return is_report(start, size) or (is_text and 2 * numbers <= len(rows))


def kind_of(content: bytes) -> Kind:
    """What a result with this content may replace."""
    for kind in (is_result, is_report):
        if kind(content[:_HEAD_BYTES], len(content)):
            return kind
    try:
        json.loads(content)
    except ValueError:
        return _is_prose
    return lambda start, size: start.lstrip()[:1] == content.lstrip()[:1] or _is_prose(start, size)


def require_replaceable(target: str | Path, *kinds: Kind) -> None:
    if "://" in str(target).removeprefix("file://"):
        import fsspec

        try:
            fs, path = fsspec.core.url_to_fs(str(target))
            start, size = fs.cat_file(path, 0, _HEAD_BYTES), fs.size(path)
        except Exception:  # each store has errors of its own, and writing will meet them again
            return
    else:
        start, size, local = b"", 0, Path(str(target).removeprefix("file://")).expanduser()
        with _unwritable(local):
            if local.exists() and not local.is_file():
                raise DataError(f"Cannot write {target}: it is not a regular file. Choose another name.")
        with (
            suppress(FileNotFoundError, NotADirectoryError),
            _unwritable(local, PermissionError),
            local.open("rb") as file,
        ):
            start, size = file.read(_HEAD_BYTES), local.stat().st_size
    if size and not any(is_own(start, size) for is_own in kinds):
        raise DataError(f"{target} exists, and is another kind of file. Choose a new name, or remove it first.")


@contextmanager
def whole_file(target: Path, kind: Kind) -> Iterator[Path]:
    """A hidden path beside ``target`` to write to. It takes the target's place if the block succeeds."""
    target = Path(os.path.realpath(target))
    require_replaceable(target, kind)
    with _draft(target) as draft:
        yield draft
        draft.replace(target)


@contextmanager
def whole_folder(target: Path) -> Iterator[Path]:
    """Likewise for a folder. One that is there already is removed only after the new one has taken its place."""

    def restore(draft: Path) -> None:
        if (draft / "old").exists() and not target.exists():
            (draft / "old").rename(target)

    with _unwritable(target):
        target.parent.mkdir(parents=True, exist_ok=True)
    with _draft(target, restore) as draft:
        (draft / "new").mkdir(parents=True)
        try:
            yield draft / "new"
            if target.exists():
                target.rename(draft / "old")
            (draft / "new").rename(target)
        finally:
            restore(draft)


def collect_parts(draft: Path, target: Path, names: Mapping[str, Path]) -> None:
    """Give the files that tasks wrote in a folder's draft their final ``names``, and remove any others."""
    if not all((draft / name).exists() for name in names):
        raise DataError(
            f"The workers wrote to a disk that this machine does not see. Choose a shared path, not {target}."
        )
    for stray in [own for own in draft.iterdir() if own.name not in names]:
        stray.unlink()  # from a task that ran twice
    for name, final in names.items():
        (draft / final).parent.mkdir(exist_ok=True)
        (draft / name).rename(draft / final)


def write_anywhere(target: str, content: bytes, kind: Kind | None = None) -> None:
    """To a path, or to a URL, whose store shows an object only once it is complete."""
    kind = kind or kind_of(content)
    if "://" not in target.removeprefix("file://"):
        with whole_file(Path(target.removeprefix("file://")).expanduser(), kind) as draft:
            draft.write_bytes(content)
        return
    import fsspec

    require_replaceable(target, kind)
    try:
        fs, path = fsspec.core.url_to_fs(target)
        fs.pipe_file(path, content)
    except Exception as error:  # each store has errors of its own
        raise DataError(f"Cannot write {target}: {error}. Check the URL and its credentials.") from error


def refuse_data_name(target: str) -> None:
    if _DATA & {suffix.lower() for suffix in Path(target).suffixes}:
        raise DataError(f"The output {target} names a data file. Choose a name that ends in .json or .txt.")


def local_target(path: str | os.PathLike[str]) -> Path:
    if not os.fspath(path) or "://" in os.fspath(path):
        raise DataError(
            f"Cannot write {os.fspath(path)!r}. Give a path on a mounted disk, and upload the result afterwards."
        )
    with _unwritable(target := Path(path).expanduser()):
        target.exists()  # which fails if the name is too long
        return target.resolve()


@contextmanager
def _draft(target: Path, rescue: Callable[[Path], None] = lambda path: None) -> Iterator[Path]:
    prefix = f".{target.name[:100]}.part-"
    scratch.sweep(target.parent, prefix, rescue)
    with _unwritable(target), scratch.claimed(target.parent, prefix) as draft:
        yield draft


@contextmanager
def _unwritable(target: Path, kind: type[OSError] = OSError) -> Iterator[None]:
    try:
        yield
    except kind as error:
        raise DataError(
            f"Cannot write {target}: {error.strerror or error}. Check the folder and its free space; on a cluster, "
            "every worker must see it."
        ) from error
