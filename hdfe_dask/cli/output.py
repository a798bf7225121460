"""Runs a command's estimator, or submits it. Results go to standard output and a file, and notes to standard error."""

from __future__ import annotations

import json
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

import hdfe_dask as hd
from hdfe_dask.errors import DataError
from hdfe_dask.keywords import WHERE
from hdfe_dask.writing import is_report, is_result, refuse_data_name, require_replaceable, write_anywhere

SUBMITTING: ContextVar[bool] = ContextVar("submitting", default=False)

_TABLES = {".md": "md", ".html": "html", ".tex": "tex", ".docx": "docx"}

Step = Callable[[Any], Any]


@Parameter(name="*", group="Output")
@dataclass(frozen=True, kw_only=True)
class Output:
    json: Annotated[bool, Parameter(negative=(), show_default=False)] = False
    "Print the result as JSON."
    output: str | None = None
    "Also write the result to this path or URL: as printed (.txt), a fit's table (.md, .html, .tex, .docx) or JSON."

    def check(self, inputs: Sequence[str], tables: bool = True) -> None:
        """Refuse before the fit what would fail or do harm after it."""
        if self.output is None:
            return
        target = Path(self.output.removeprefix("file://")).expanduser()
        refuse_data_name(self.output)
        if target.suffix in _TABLES and (SUBMITTING.get() or not tables):
            raise _no_table(target.suffix)
        if self.output in inputs:
            raise DataError(f"--output {self.output} names a data file. Choose a name that ends in .json or .txt.")
        if "://" in self.output.removeprefix("file://") or SUBMITTING.get():
            return
        if target.is_dir() or not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
            raise DataError(f"Cannot write {target}. Name a file in a folder that exists and can be written to.")
        if inputs and target.exists():
            from hdfe_dask.sources.files import Listing

            if any(file.local and target.samefile(file.path) for file in Listing.find(inputs).files):
                raise DataError(f"--output {target} names a data file. Choose a name that ends in .json or .txt.")
        require_replaceable(target, is_report if target.suffix in (".txt", *_TABLES) else is_result)

    def deliver(self, call: partial[Any], change: Step | None = None, **following: Step | None) -> None:
        """``change`` replaces each fit that the call gives, and what ``following`` makes of it is shown after it."""
        then = partial(_completed, change, {name: step for name, step in following.items() if step})
        if not SUBMITTING.get():
            with ExitStack() as stack:
                if change is not None or any(following.values()):  # these need the rows again
                    formula, data, *rest = call.args
                    held = stack.enter_context(hd.dataset(data, **{name: call.keywords[name] for name in WHERE}))
                    call = partial(call.func, formula, held, *rest, **call.keywords)
                self.send(then(call()))
            return
        from hdfe_dask.remote.submission import submit_then

        keywords, is_plain = dict(call.keywords), change is None and not any(following.values())
        client = keywords.pop("client")
        job = submit_then(None if is_plain else then, call.func, call.args, keywords, client, self.output, None)
        print(json.dumps({"id": job.id}) if self.json else job.id, flush=True)
        job.close()

    def send(self, result: Any) -> None:
        from hdfe_dask.results.report import Report

        if not type(result).__module__.startswith("hdfe_dask."):
            print(result)
            return
        report = result if isinstance(result, Report) else Report.of(result, {})
        as_json = json.dumps(report.to_dict(), indent=2, allow_nan=False)
        try:
            if self.output is not None:  # first, since whoever reads the standard output may have gone
                self._write(self.output, report, as_json)
        finally:
            self._print(report, as_json)

    def _print(self, report: Any, as_json: str) -> None:
        if self.json:
            print(as_json, flush=True)
        for at, sheet in enumerate(part._sheet() for part in report.parts):
            if not self.json:
                print("\n" * bool(at) + "\n".join(sheet.table_lines()), flush=True)
            for line in sheet.note_lines():
                print(line, file=sys.stderr)

    def _write(self, target: str, report: Any, as_json: str) -> None:
        from hdfe_dask.results.fit import Fit

        if (suffix := Path(target).suffix) not in _TABLES:
            write_anywhere(target, f"{report if suffix == '.txt' else as_json}\n".encode())
        elif all(isinstance(part, Fit) for part in report.parts):
            hd.etable(report.result, _TABLES[suffix], file_name=target)
        else:
            raise _no_table(suffix)


def _no_table(suffix: str) -> DataError:
    return DataError(
        f"A {suffix} table holds only the coefficients of fits, and no job writes one. For this result, choose a name "
        "that ends in .json or .txt."
    )


def _completed(change: Step | None, following: Mapping[str, Step], result: Any) -> Any:
    from hdfe_dask.results.report import Report

    if change is not None and isinstance(result, Mapping):
        result = type(result)({label: change(fit) for label, fit in result.items()})  # type: ignore[call-arg]
    elif change is not None:
        result = change(result)
    return Report.of(result, following) if following else result
