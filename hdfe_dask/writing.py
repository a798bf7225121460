"""Outputs that appear whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hdfe_dask.errors import DataError


@contextmanager
def whole_file(target: Path) -> Iterator[Path]:
    """A hidden path beside ``target`` to write to. It takes the target's place if the block succeeds."""
    target = Path(os.path.realpath(target))
    if target.exists() and not target.is_file():
        raise DataError(f"Cannot write {target}: it is not a regular file. Choose another name.")
    draft = target.with_name(f".{target.name[:100]}.{uuid.uuid4().hex[:8]}.part")
    try:
        yield draft
        draft.replace(target)
    except OSError as error:
        raise DataError(
            f"Cannot write {target}: {error.strerror or error}. Check the folder and its free space."
        ) from error
    finally:
        draft.unlink(missing_ok=True)
