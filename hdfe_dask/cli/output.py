"""Sends a result to standard output and to a file, and its notes to standard error."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from hdfe_dask.errors import DataError
from hdfe_dask.writing import whole_file

if TYPE_CHECKING:
    from hdfe_dask.results.fit import Fit


@Parameter(name="*", group="Output")
@dataclass(frozen=True, kw_only=True)
class Output:
    json: Annotated[bool, Parameter(negative=(), show_default=False)] = False
    "Print the result as JSON."

    output: Path | None = None
    "Also write the result to this file: as the table if it ends in .txt, else as JSON."

    def check(self, inputs: Sequence[str]) -> None:
        """Refuse before the fit what would fail or do harm after it."""
        target = self.output
        if target is None:
            return
        if target.is_dir() or not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
            raise DataError(f"Cannot write {target}. Name a file in a folder that exists and can be written to.")
        is_input = target.exists() and any(Path(path).exists() and target.samefile(path) for path in inputs)
        if is_input or {".parquet", ".parq", ".pq", ".csv", ".tsv", ".dta", ".bin"} & {
            s.lower() for s in target.suffixes
        }:
            raise DataError(f"--output {target} names a data file. Choose a name that ends in .json or .txt.")

    def send(self, fit: Fit) -> None:
        from hdfe_dask.results.summary import note_lines, table_lines

        as_json = json.dumps(fit.to_dict(), indent=2, allow_nan=False)
        print(as_json if self.json else "\n".join(table_lines(fit)), flush=True)
        for line in note_lines(fit):
            print(line, file=sys.stderr)
        if self.output is not None:
            with whole_file(self.output) as draft:
                draft.write_text(f"{fit if self.output.suffix == '.txt' else as_json}\n", encoding="utf-8")
