"""As much of cuDF as the library uses, on Arrow. What it holds counts as being on the device already."""

from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from tests.support.cuda.device import DEVICE, outward, recorded


class Column:
    """pylibcudf's view of strings: int32 offsets in a child, and a slice that shares its parent's buffers."""

    def __init__(self, buffer, size, offset=0, child=None):
        self._buffer, self._size, self._offset, self._child = buffer, size, offset, child

    data = recorded("pylibcudf.Column.data")(lambda self: SimpleNamespace(ptr=self._buffer.address))
    size = recorded("pylibcudf.Column.size")(lambda self: self._size)
    offset = recorded("pylibcudf.Column.offset")(lambda self: self._offset)
    child = recorded("pylibcudf.Column.child")(lambda self, index: self._child)
    type = recorded("pylibcudf.Column.type")(lambda self: SimpleNamespace(id=lambda: SimpleNamespace(name="INT32")))


class Series:
    def __init__(self, array):
        self.array = array.cast(pa.timestamp("s")) if array.type == pa.date32() else array
        self.null_count = array.null_count

    def __len__(self):
        return len(self.array)

    @property
    def dtype(self):
        if pa.types.is_dictionary(self.array.type):
            categories = SimpleNamespace(
                dtype=self.array.type.value_type,
                to_arrow=recorded("cudf.Index.to_arrow")(lambda: self.array.dictionary),
            )
            return SimpleNamespace(name="category", categories=categories)
        return np.dtype(object if "string" in str(self.array.type) else self.array.type.to_pandas_dtype())

    @recorded("cudf.Series.astype")
    def astype(self, kind):
        """cudf/core/column/categorical.py, as_numerical_column."""
        if pa.types.is_dictionary(self.array.type) and self.null_count and pa.types.is_integer(kind):
            raise ValueError("Cannot convert float NaN to integer")
        return Series(self.array.cast(kind))

    notna = recorded("cudf.Series.notna")(lambda self: Series(self.array.is_valid()))
    fillna = recorded("cudf.Series.fillna")(lambda self, value: Series(self.array.fill_null(value)))

    @recorded("cudf.Series.to_cupy")
    def to_cupy(self, *, copy=True):
        """Without a copy it fails on pandas' nullable types (cudf/core/frame.py, can_cast), which a column may have."""
        assert copy, "this would fail on a nullable type"
        assert not self.null_count, "cuDF would turn these into floats"
        assert not pa.types.is_temporal(self.array.type), "CuPy has no dates"
        return outward(np.array(self.array.to_numpy(zero_copy_only=False)))

    @recorded("cudf.Series.to_pylibcudf")
    def to_pylibcudf(self):
        _, offsets, data = pa.concat_arrays([pa.array(["before"]), self.array.cast(pa.string())]).buffers()
        return Column(data, len(self), 1, Column(offsets, len(self) + 2)), {}


class DataFrame:
    __module__ = "cudf"

    def __init__(self, table, index=()):
        self._whole, self.table = table, table.drop_columns(list(index))
        self.columns = self.table.column_names

    reset_index = recorded("cudf.DataFrame.reset_index")(lambda self: DataFrame(self._whole))

    def __len__(self):
        return len(self.table)

    def __getitem__(self, names):
        return (
            Series(self.table[names].combine_chunks())
            if isinstance(names, str)
            else DataFrame(self.table.select(names))
        )

    head = recorded("cudf.DataFrame.head")(lambda self, count: DataFrame(self.table.slice(0, count)))

    @recorded("cudf.DataFrame.to_arrow")
    def to_arrow(self, *, preserve_index):
        DEVICE.downloads.append(self.table.nbytes if len(self) else 0)
        return self.table


@recorded("cudf.read_parquet")
def read_parquet(path, *, columns, use_pandas_metadata, dataset_kwargs, row_groups=None, skip_rows=0, nrows=None):
    try:
        file = pq.ParquetFile(path)
        table = (
            file.read(columns).slice(skip_rows, nrows)
            if row_groups is None
            else file.read_row_groups(row_groups, columns)
        )
    except (OSError, pa.ArrowException) as error:
        raise RuntimeError(f"CUDF failure: {error}") from None
    # cudf/io/parquet.py, _process_metadata: pandas' index is rebuilt whatever use_pandas_metadata says.
    index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
    if index and isinstance(own := index[0], dict):
        if row_groups is None:
            length = len(
                range(own["start"] + skip_rows, min(own["stop"], own["start"] + skip_rows + nrows), own["step"])
            )
        else:
            length = sum(len(range(0, file.metadata.row_group(at).num_rows, own["step"])) for at in row_groups)
        if length != len(table):
            raise ValueError(f"Length mismatch: Expected axis has {len(table)} elements, new values have {length}")
        return DataFrame(table)
    return DataFrame(table, index if set(index) <= set(columns) else ())
