"""The ``hdfe`` command. Nothing numerical is imported until a command runs."""

import os
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import NoReturn

from cyclopts import App, CycloptsError

from hdfe_dask.cli import jobs
from hdfe_dask.cli.clogit import clogit
from hdfe_dask.cli.demo import demo, example
from hdfe_dask.cli.designs import components, did2s, event_study
from hdfe_dask.cli.doctor import doctor
from hdfe_dask.cli.fit import fit
from hdfe_dask.cli.resampling import simulate, subsample, subset
from hdfe_dask.cli.store import convert, prepare
from hdfe_dask.errors import HdfeError
from hdfe_dask.version import __version__

app = App(
    name="hdfe",
    version=__version__,
    help="Regression with high-dimensional fixed effects on data too large for memory.",
    result_action="return_value",
)
app.command(fit)
app.command(clogit)
app.command(event_study)
app.command(did2s, name="did2s")
app.command(components)
app.command(subset)
app.command(subsample)
app.command(simulate)
app.command(prepare)
app.command(convert)
for command in (jobs.submit, jobs.jobs, jobs.status, jobs.result, jobs.cancel):
    app.command(command)
app.command(example)
app.command(demo)
app.command(doctor)


def run(arguments: Sequence[str]) -> int:
    """Run one command and return its exit status."""
    try:
        app(list(arguments), exit_on_error=False)
        sys.stdout.flush()
    except CycloptsError:
        return 2  # the parser has said what was wrong
    except HdfeError as error:
        return _fail(str(error), error.exit_status)
    except MemoryError:
        return _fail("The machine ran out of memory. Pass a lower --memory-limit, so that more goes to disk.", 4)
    except OSError as error:
        try:
            sys.stdout.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains again as it exits
        if isinstance(error, BrokenPipeError):
            return 141
        place = error.filename or "the output"
        return _fail(
            f"Cannot use {place}: {error.strerror or error}. Check the path, and the free space on its disk.", 4
        )
    except KeyboardInterrupt:
        return _fail("Interrupted.", 130)
    return 0


def main() -> NoReturn:
    warnings.formatwarning = lambda message, *place, **more: f"Note: {message}\n"
    # A batch system's SIGTERM unwinds like Ctrl-C, so that scratch files are removed.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    sys.exit(run(sys.argv[1:]))


def _fail(message: str, status: int) -> int:
    with suppress(OSError):
        print(f"hdfe: {message}", file=sys.stderr)
    return status
