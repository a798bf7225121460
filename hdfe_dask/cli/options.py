"""Groups of flags that several commands share."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass
from operator import methodcaller
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import hdfe_dask as hd
from hdfe_dask.errors import FormulaError


@Parameter(name="*", group="Where it runs")
@dataclass(frozen=True, kw_only=True)
class Cluster:
    scheduler: str | None = None
    "The address of a Dask scheduler, which jobs need. Without one, a fit runs on threads in this process."
    tls_ca_file: Path | None = None
    "For a tls:// address: the certificate of the authority."
    tls_cert: Path | None = None
    "This client's certificate."
    tls_key: Path | None = None
    "Its key."

    def address(self) -> str | None:
        """Any certificates become Dask's, for the rest of this process."""
        files = {"ca-file": self.tls_ca_file, "client.cert": self.tls_cert, "client.key": self.tls_key}
        for key, path in ((key, path) for key, path in files.items() if path is not None):
            import dask

            if not path.is_file():
                raise FormulaError(f"Cannot find {path}. deploy/certificates.sh makes the files that TLS needs.")
            dask.config.set({f"distributed.comm.tls.{key}": str(path)})
        return self.scheduler

    @contextmanager
    def connected(self) -> Iterator[Any]:
        from hdfe_dask.reduce.connection import find_client
        from hdfe_dask.reduce.runtime import Settings

        with ExitStack() as stack:
            yield find_client(Settings(self.address()).resolved().client, stack)


@Parameter(name="*", group="Where it runs")
@dataclass(frozen=True, kw_only=True)
class Where(Cluster):
    device: Literal["auto", "cpu", "cuda"] | None = None
    "Where the kernels run."

    memory_limit: str | None = None
    "Such as 2GB; past it, rows go to disk. By default half of what is free."

    precision: Literal["float64", "float32"] | None = None
    "How rows are stored. Sums are always float64."

    progress: bool | None = None
    "Show progress on standard error. By default only on a terminal."

    def keywords(self) -> dict[str, Any]:
        return {
            "client": self.address(),
            **{name: getattr(self, name) for name in ("device", "memory_limit", "precision", "progress")},
        }


@Parameter(name="*", group="Rows")
@dataclass(frozen=True, kw_only=True)
class Rows:
    subset: str | None = None
    "The rows to use, such as 'union == 1 and age >= 25'."
    panel_id: str | None = None
    "The unit and the time, such as worker,year. They allow l(x, 1), f(x, 1) and d(x, 1)."
    time_step: str | None = None
    "One period: day, week, month, quarter, year or a number."

    def keywords(self) -> dict[str, Any]:
        found = {name: value for name, value in asdict(self).items() if value is not None}
        with suppress(ValueError, KeyError):
            found["time_step"] = float(found["time_step"])
        return found


@Parameter(name="*", group="Likelihoods")
@dataclass(frozen=True, kw_only=True)
class LikelihoodFlags:
    offset: str | None = None
    "A column or an expression that enters the index with coefficient 1."
    information: Literal["expected", "observed"] = "expected"
    "Which information the variance uses."
    iwls_tol: float = 1e-8
    "Stop when the next step would gain less than this."
    iwls_maxiter: int = 50
    "The limit of Newton's iterations."
    checkpoint: str | None = None
    "A file that each iteration is saved to, and that the fit resumes from if it exists."
    bias_correction: Literal["analytical", "jackknife", "crossover"] | None = None
    "Remove the incidental-parameter bias."
    time: str | None = None
    "The column that orders each unit's rows, for the jackknives."

    def keywords(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in ("offset", "information", "iwls_tol", "iwls_maxiter", "checkpoint")
        }


@Parameter(name="*", group="Serial and spatial errors, and leverages")
@dataclass(frozen=True, kw_only=True)
class VarianceFlags:
    time_id: str | None = None
    "For NW and DK: the column of time. By default that of --panel-id."
    unit_id: str | None = None
    "For NW: the column of a panel's units. By default that of --panel-id."
    lag: int | None = None
    "For NW and DK: how many periods apart errors may be correlated."
    lat: str | None = None
    "For conley: the column of latitudes, in degrees."
    lon: str | None = None
    "For conley: that of longitudes."
    cutoff: float | None = None
    "For conley: how many kilometres apart errors may be correlated."
    distance: Literal["triangular", "spherical"] | None = None
    "For conley: by default triangular."
    draws: int | None = None
    "For HC2 and HC3: estimate the leverages from so many random draws."

    def keywords(self) -> dict[str, Any]:
        return {name.replace("unit", "panel"): value for name, value in asdict(self).items() if value is not None}


@Parameter(name="*", group="Wild cluster bootstrap")
@dataclass(frozen=True, kw_only=True)
class BootstrapFlags:
    bootstrap: str | None = None
    "The coefficient to test."
    reps: int = 999
    "The number of replications."
    null: float = 0.0
    "Its value under the null."
    bootstrap_weights: Literal["rademacher", "webb", "mammen"] = "rademacher"
    "The distribution of the clusters' weights."
    impose_null: bool = True
    "Whether the bootstrap's data obey the null."
    seed: int | None = None
    "By default one is drawn, and reported."

    def test(self) -> Callable[[Any], Any] | None:
        options = {
            "null": self.null,
            "weights_type": self.bootstrap_weights,
            "impose_null": self.impose_null,
            "seed": self.seed,
        }
        return None if self.bootstrap is None else methodcaller("wildboottest", self.bootstrap, self.reps, **options)


@Parameter(name="*", group="CSV files")
@dataclass(frozen=True, kw_only=True)
class Reading:
    delimiter: str | None = None
    "The character between fields, or 'tab'. By default it is detected."

    decimal: Literal[".", ","] | None = None
    "The decimal mark. By default it is detected."

    thousands: str | None = None
    "A character that groups digits."

    encoding: str | None = None
    "Such as cp1250. UTF-8 and UTF-16 are detected."

    na_values: Annotated[tuple[str, ...], Parameter(negative=(), allow_leading_hyphen=True, show_default=False)] = ()
    "A further spelling of a missing value. Repeat the flag for more."

    keep_default_na: bool = True
    "Whether NA, NULL, a dot and the like are missing."

    skip_rows: int | None = None
    "The number of lines above the header. By default it is detected."

    header: bool | None = None
    "Whether the first row names the columns. Without a header they are V1, V2 and so on."

    names: str | None = None
    "The names of the columns of a file with no header, between commas."

    quoting: Literal["doubled", "backslash", "none"] | None = None
    "How a quotation mark is written inside a field. By default it is detected."

    def data(self, paths: tuple[str, ...]) -> Any:
        if not paths:
            raise FormulaError("No data were given. Name a file, folder or glob after the formula.")
        if self == Reading():
            return list(paths)
        options = asdict(self)
        options["delimiter"] = "\t" if self.delimiter in ("tab", r"\t") else self.delimiter
        options["names"] = [name.strip() for name in self.names.split(",")] if self.names else ()
        return hd.Csv(list(paths), **options)


def variance(vcov: str | None, cluster: tuple[str, ...]) -> str | dict[str, str]:
    """What ``--vcov`` and ``--cluster`` ask for."""
    kind = vcov or ("CRV1" if cluster else "iid")
    if kind.startswith("CR") != bool(cluster):
        raise FormulaError(f"--vcov {kind} {'cannot be combined with' if cluster else 'needs'} --cluster.")
    return {kind: " + ".join(cluster)} if cluster else kind


def effects_at(at: str | None) -> Callable[[Any], Any] | None:
    return None if at is None else methodcaller("partial_effects", at)
