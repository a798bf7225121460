"""A file that holds where Newton's method has got to, so that a fit can go on after its cluster is lost.

It only ever supplies a starting point, so a stale one cannot change the result.
"""

from __future__ import annotations

import contextlib
import io
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass

import fsspec
import numpy as np

from hdfe_dask.backend import Host
from hdfe_dask.errors import DataError
from hdfe_dask.writing import write_anywhere

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Checkpoint:
    """``model`` describes the fit in words."""

    path: str
    model: str

    def load(self, names: Sequence[str]) -> dict[str, Host] | None:
        """The saved arrays, if there are any for a design with these columns."""
        fs, path = fsspec.core.url_to_fs(self.path)
        try:
            with np.load(io.BytesIO(fs.cat_file(path)), allow_pickle=False) as file:
                saved = dict(file)
            is_ours = int(saved["format_version"]) <= FORMAT_VERSION and str(saved["model"]) == self.model
        except FileNotFoundError:
            return None
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile):
            is_ours = False
        if not is_ours:
            raise DataError(f"{self.path} is not a checkpoint of this model. Name a file that does not exist yet.")
        return saved if saved["names"].tolist() == list(names) else None

    def save(self, names: Sequence[str], **arrays: Host) -> None:
        content = io.BytesIO()
        np.savez(content, format_version=FORMAT_VERSION, model=self.model, names=np.array(names, str), **arrays)  # type: ignore[arg-type]
        write_anywhere(self.path, content.getvalue(), lambda start, size: start[:2] == b"PK")

    def remove(self) -> None:
        fs, path = fsspec.core.url_to_fs(self.path)
        with contextlib.suppress(Exception):  # a file that is left behind is no reason to lose the fit
            fs.rm_file(path)
