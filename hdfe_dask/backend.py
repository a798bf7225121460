"""What a device must provide: an array module, operations on tables of keys, and kernels.

Code above this protocol never asks which device it is on. Shapes use n for rows, K for columns,
G for groups, F for crossing effects and L for levels. Floats are float64 unless stated, codes are
int32 and offsets int64; every array is C-contiguous.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias

if TYPE_CHECKING:
    import numpy as np
    import pyarrow as pa
    from numpy.typing import NDArray

    from hdfe_dask.strips import Strips

Array: TypeAlias = Any
"""An array on the back end's device."""

Table: TypeAlias = Any
"""Named columns on the back end's device."""

Host: TypeAlias = "NDArray[Any]"
"""A NumPy array."""

Key: TypeAlias = tuple[str, ...]
"""The columns whose combined values name a level: ``("origin", "month")`` for ``origin^month``."""

FAMILIES = ("logit", "probit", "cloglog", "poisson", "gaussian", "gamma", "inverse_gaussian")
"""The built-in likelihoods. Kernels know each by its position here."""

WILD_WEIGHTS = ("rademacher", "webb", "mammen")


Run: TypeAlias = tuple[Array, int, int]
"""A row-major block, and the first and the number of some adjacent columns of it."""

Unit: TypeAlias = Literal["rows", "copies", "groups", None]
"""What has one score: a row, each copy of a row under frequency weights, or a demeaned group. None sums nothing."""


@dataclass(frozen=True)
class Slopes:
    """Varying slopes, for n rows.

    Attributes:
        basis: (n, S) the local effect's slopes, made orthonormal and of mean zero within each demeaned group.
        codes: (n, C) the level of each crossing slope, or −1; and ``loadings``, what that level is multiplied by.
    """

    basis: Array
    codes: Array
    loadings: Array


@dataclass(frozen=True)
class Layout:
    """How a run of rows loads on the fixed effects.

    Attributes:
        offsets: (G + 1,) where each group of the local effect starts.
        inverse: (G,) one over the group's weight; 0 for a group that is not demeaned here.
        weights: (n,), or None for equal weights.
        crossing: (n, F) each row's crossing levels, as rows of an (L, K) array; −1 for none.
        slopes: most kernels ignore these; `hdfe_dask.absorb.operators` builds on the kernels to handle them.
    """

    offsets: Array
    inverse: Array
    weights: Array | None
    crossing: Array
    slopes: Slopes | None = None


class Tables(Protocol):
    """Operations on columns of any type. Keys are compared by value."""

    def from_arrow(self, table: pa.Table) -> Table: ...

    def to_arrow(self, table: Table) -> pa.Table: ...

    def numbers(self, table: Table, name: str) -> Array:
        """(n,) a column as float64, with NaN where it is missing. Dates count days, and times seconds."""

    def present(self, table: Table, name: str) -> Array | None:
        """(n,) whether each value is neither null nor NaN; None when all are."""

    def derive(
        self, table: Table, name: str, inputs: Sequence[str], function: Callable[[pa.Table], pa.ChunkedArray]
    ) -> Table:
        """With one more column: a row-wise ``function`` of the ``inputs``, which runs on the host."""

    def accented(self, table: Table) -> pa.Table | None:
        """The rows on the host, if any text in them goes beyond ASCII."""

    def keys(self, table: Table, names: Sequence[str], computed: dict[str, Array]) -> Table:
        """The named columns in a form fit for the methods below, followed by ``computed``."""

    def filled(self, table: Table) -> Table:
        """Keys with zero or the empty string in place of what is missing."""

    def select(self, table: Table, key: Key) -> Table: ...

    def take(self, table: Table, rows: Array) -> Table: ...

    def concat(self, tables: Sequence[Table]) -> Table: ...

    def extremes(self, table: Table) -> Table | None:
        """The least and the greatest of some rows; None unless they are one column of numbers or times."""

    def hash(self, table: Table, seed: int = 0) -> Array:
        """(n,) uint64, the same on every device, and for 7 and 7.0."""

    def factorize(self, table: Table) -> tuple[Array, Table]:
        """(n,) codes, and the distinct rows that they index."""


class Kernels(Protocol):
    """Loops over rows. D is the crossing dummies, W the weights, and M removes local group means."""

    def smallest(self, hashes: Array, count: int) -> Array:
        """The ``count`` smallest distinct hashes, ascending."""

    def sort_codes(self, codes: Array, levels: int) -> tuple[Array, Array]:
        """A stable order (n,) of the rows by code, and the (levels + 1,) offsets of the runs."""

    def pack(self, columns: Sequence[Array], origin: Host, dtype: type[np.floating[Any]]) -> tuple[Array, Array]:
        """(n, K) the columns less ``origin``, and (n,) whether all of a row's inputs are finite."""

    def divided(self, left: Array, right: Array) -> tuple[Array, Array]:
        """NumPy's ``divmod`` of floats, to the last bit."""

    def take(self, values: Array, rows: Array, /) -> Array:
        """``values[rows]``, for float32 or float64 rows."""

    def gather(self, runs: Sequence[Run], chosen: slice | Array, /) -> Array:
        """Side by side, ``block[chosen, first : first + count]`` of each (block, first, count)."""

    def arrange(self, blocks: Sequence[Array], order: Array) -> Array:
        """``concatenate(blocks)[order]``, where ``order`` is a permutation."""

    def look_up(self, table: Array, codes: Array) -> Array:
        """``table[codes]``, for vectors of any type. No code is negative."""

    def run_codes(self, offsets: Array, size: int) -> Array:
        """(size,) the run that each row lies in."""

    def totals(self, codes: Array, weights: Array | None, levels: int) -> Array:
        """(levels,) the weight on each level of (n, F) codes of any width; −1 is skipped."""

    def peel(self, codes: Array, repeated: Array | None, watched: Array, alive: Array) -> None:
        """Clear in ``alive`` (n,), until none is left, each row that is alone on a ``watched`` level.

        ``codes`` is (n, F) and ``watched`` (L,). A row marked ``repeated`` is never alone.
        """

    def demean(self, values: Array, origin: Array, layout: Layout, effects: Array | None) -> Array:
        """(n, K) M (values − origin − D effects), from float32 or float64 values."""

    def less_slopes(self, values: Array, origin: Array, slopes: Slopes, effects: Array) -> Array:
        """(n, K) values − origin − the crossing slopes' part of D effects, from float32 or float64 values."""

    def project(self, values: Array, origin: Array, layout: Layout, effects: Array | None, sums: Array) -> Array:
        """For the rows R that `demean` gives: (K, K) R′ W R, while D′ W R is added to ``sums`` unless it is empty."""

    def moments(self, values: Array, origin: Array, weights: Array | None) -> Array:
        """(2, K) the weighted sums of values − origin and of their squares."""

    def scatter(self, values: Array, scale: Array | None, codes: Array, out: Array) -> None:
        """Add ``scale[i] * values[i]`` to the row of ``out`` (L, K) that each of (n, F) codes names."""

    def gram(self, values: Array, weights: Array | None) -> Array:
        """(K, K) values′ W values."""

    def coded_index(self, codes: Array, table: Array) -> Array:
        """(n,) the sum of the entries of ``table`` that each row's (B, n) codes name. Such codes are uint16."""

    def coded_cross(self, rows: Array, weights: Array | None, codes: Array, out: Array) -> None:
        """``out`` += C′ W rows, where C is the dummies of (B, n) codes."""

    def coded_pairs(self, weights: Array | None, left: Array, right: Array | None, out: Array) -> None:
        """``out`` += C′ W E for the dummies of two sets of codes; or of codes that ascend, the upper half of C′ W C."""

    def coded_sums(self, scale: Array | None, codes: Array, members: Array, owners: Array, out: Array) -> None:
        """Add each row's scale to ``out[owner, level]`` for the (T, m) ``members`` of its codes; −1 is no level."""

    def triangle(self, values: Array, weights: Array | None) -> Array:
        """(min(n, K), K) the R of the QR factorisation of √W values."""

    def meat(self, values: Array, contrast: Array, weights: Array | None, offsets: Array) -> Array:
        """(K, K) Σ s s′ over runs of rows, where s = Σ wᵢ eᵢ valuesᵢ and e = values @ contrast."""

    def run_sums(self, values: Array, scale: Array | None, offsets: Array) -> Array:
        """(G, K) the sum of ``scale[i] * values[i]`` over each run of rows."""

    def stamped_scores(self, values: Array, contrast: Array, weights: Array | None, stamps: Array) -> Array:
        """(n, K + 1) each row's wᵢ eᵢ valuesᵢ, where e = values @ contrast; and then its entry of ``stamps``."""

    def bartlett(self, values: Array, places: Array, lag: int) -> Array:
        """(K, K) Σ (1 − l/(lag + 1)) v v′ over the pairs of rows whose ascending ``places`` are l ≤ lag apart."""

    def near_sums(self, strips: Strips, values: Array, centres: Array, is_same: bool) -> Array:
        """(m, K) for each of (m, 5) ``centres``, the sum of the values of the points that are near it.

        If the centres are those points, each pair counts once in all: half within a strip, and else to the southern.
        """

    def schur_diagonal(self, layout: Layout, levels: int) -> Array:
        """(L,) the diagonal of D′ W M D, exactly 0 for a level that M removes."""

    def schur_product(self, layout: Layout, effects: Array) -> Array:
        """(L, K) D′ W M D effects."""

    def schur_columns(self, layout: Layout, chosen: Host, levels: int) -> Array:
        """(L, m) some columns of D′ W M D."""

    def schur_matrix(self, layout: Layout, levels: int, limit: int) -> Any | None:
        """The upper triangle of D′ W M D, slopes and all, as a `csr` matrix; None past ``limit`` entries."""

    def csr(self, data: Array, indices: Array, indptr: Array, shape: tuple[int, int]) -> Any:
        """A sparse matrix on the device, with as much of SciPy's interface as CuPy's have."""

    def to_scipy(self, matrix: Any) -> Any: ...

    def sparse(self, matrix: Any) -> Any:
        """A `csr` matrix in the form that ``sparse_product`` takes."""

    def sparse_product(self, matrix: Any, values: Array) -> Array:
        """(L, K) matrix @ values."""

    def dots(self, left: Array, right: Array) -> Array:
        """(K,) the inner products of matching columns."""

    def combine(self, out: Array, keep: Array, other: Array, scale: Array) -> None:
        """``out = out * keep + other * scale``, with (K,) factors."""

    def predictor(
        self, values: Array, origin: Array, coefficients: Array, crossing: Array, effects: Array | None
    ) -> Array:
        """(n,) (values − origin) @ coefficients + D effects, from float32 or float64 values and (L,) effects."""

    def profile(self, family: int, outcome: Array, base: Array, layout: Layout) -> Array:
        """(n,) ``base`` plus the effect that maximises the likelihood of each demeaned group."""

    def likelihood_terms(self, family: int, outcome: Array, eta: Array) -> Array:
        """(4, n) each row's deviance, score, observed information and expected information."""

    def negbin_terms(self, theta: float, outcome: Array, eta: Array, of_shape: bool) -> Array:
        """(4, n) the same for the negative binomial.

        Those ``of_shape`` are the parts of θ's first two derivatives that hold the mean μ; (y − μ)/(y + θ); and μ.
        """

    def inverse_link(self, family: int, eta: Array) -> Array:
        """(3, n) the mean and its first two derivatives."""

    def conditional(self, values: Array, outcome: Array, eta: Array, offsets: Array) -> tuple[Array, Array, Array]:
        """The logit given each group's number of successes, from the index that `profile` gives.

        Returns (n, K) A, where values′ A + A′ values is the information; (n,) y − E y; and (G,) the log-likelihoods.
        """

    def working(
        self, terms: Array, curvature: Array, outcome: Array, eta: Array, prior: Array | None, bounds: Host
    ) -> tuple[Array, Array, Host]:
        """The (n,) working weights w = prior × curvature and residuals r = score / curvature, and six totals.

        These are the deviance, Σ w, Σ prior × score², Σ |w| η², Pearson's statistic, and the least |w| r² among
        the rows whose outcome is one of the two ``bounds``. A curvature that has underflowed is raised, so that r
        stays finite.
        """


class Draws(Protocol):
    """Kernels that draw random numbers. A draw is Philox of the seed and a counter (item, number, stream).

    The streams are: 1, a bootstrap's weights, by a cluster's label and the replication; 2, those inside a Monte Carlo;
    3, its data; 4, the rows of subsamples; 5, folds. ``kind`` is a position in `WILD_WEIGHTS`, or one past them for
    every sign vector in turn, in which case a cluster's label is its rank.
    """

    def uniform(self, seed: int, items: Array, number: int, stream: int) -> Array:
        """(n,) in [0, 1), one for each int64 item."""

    def wild_weights(self, kind: int, seed: int, clusters: Array, first: int, count: int) -> Array:
        """(G, count) the weights of the clusters with these int64 labels, from replication ``first`` on."""

    def wild_meat(
        self, kind: int, seed: int, clusters: Array, first: int, count: int, sums: Array, loads: Array
    ) -> Array:
        """(count, D, D) Σ s s′ over clusters, for (G, C, P + r) ``sums`` and (count, C, r) ``loads``.

        s holds, for each p and c, weight × sums[c, p] − sums[p, P:] @ loads[c]; and then sums[:P, :P].
        """

    def simulate(
        self,
        seed: int,
        first: int,
        count: int,
        offsets: Host,
        regressors: int,
        treated: int,
        design: Host,
        kind: int,
        reps: int,
    ) -> Array:
        """(count, 6) each sample's estimate; its iid, robust, CRV1 and CRV3 variances before their factors; and its
        bootstrap p-value. ``design`` holds the two shares, the heteroskedasticity and the effect.
        """


class Sweeper(Protocol):
    """Passes over a shard's stored rows, or its ``chosen`` ones, that would take several kernels for each tile.

    R stands for the rows that `Kernels.demean` would give. They are at most ``WIDEST`` columns, and have no slopes.
    """

    WIDEST: int

    def project(
        self, runs: Sequence[Run], chosen: Array | None, origin: Array, layout: Layout, effects: Array | None,
        sums: Array, centre: Array | None,
    ) -> tuple[Array, Array]:  # fmt: skip
        """`Kernels.project`, and `Kernels.moments` about the ``centre``."""

    def scores(
        self, runs: Sequence[Run], chosen: Array | None, origin: Array, layout: Layout, effects: Array | None,
        contrast: Array, unit: Unit, codes: Array, sums: Array,
    ) -> Array:  # fmt: skip
        """(K, K) Σ s s′ of the scores w (R @ ``contrast``) R, which are also added to ``sums`` by their ``codes``."""


class Ingest(Protocol):
    """Reading straight onto a device. Each schema gives the types wanted, all of which it `supports`."""

    def supports(self, kind: pa.DataType) -> bool: ...

    def read_parquet(self, path: str, schema: pa.Schema, groups: Sequence[int] | None, rows: range | None) -> Table:
        """Some row groups of a local file, or else a range of its rows."""

    def from_frame(self, frame: Any, schema: pa.Schema) -> Table:
        """Columns of a cuDF DataFrame."""

    def join(self, left: Table, right: Table) -> Table:
        """The columns of two tables of the same length."""


class Backend(Protocol):
    """A device. Instances are small and travel with tasks."""

    @property
    def name(self) -> str: ...

    @property
    def xp(self) -> Any:
        """NumPy, or a module with its interface."""

    @property
    def special(self) -> Any:
        """``scipy.special``, or a module with its interface."""

    @property
    def tables(self) -> Tables: ...

    @property
    def kernels(self) -> Kernels: ...

    @property
    def draws(self) -> Draws: ...

    @property
    def tile_bytes(self) -> int:
        """The size of the runs of dense rows that kernels work best on."""

    @property
    def shard_bytes(self) -> int:
        """The size of shard that suits it, memory permitting."""

    @property
    def sweeper(self) -> Sweeper | None:
        """For a device whose caches are smaller than its tiles."""

    @property
    def ingest(self) -> Ingest | None: ...

    def to_host(self, array: Array) -> Host: ...

    def running(self) -> AbstractContextManager[None]:
        """The context of a task."""
