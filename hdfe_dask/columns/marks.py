"""What an Arrow type cannot say of a column is kept as marks on its field.

period: whole numbers count periods of this pandas frequency. stata: numbers are a Stata date of this format.
bits: the values have only the digits of a float this wide. ordered: the categories have an order that comparisons use.
mixed: which files hold which width. narrowed, composed: keys are read as narrow floats, or in Unicode's composed form.
interval, uuid: what text or bytes stand for. clock: computed numbers are times, counted by this `Clock`.
"""

import pyarrow as pa

_PREFIX = "hdfe."


def marks(field: pa.Field) -> dict[str, str]:
    own = ((key.decode(errors="replace"), value) for key, value in (field.metadata or {}).items())
    return {key.removeprefix(_PREFIX): value.decode() for key, value in own if key.startswith(_PREFIX)}


def marked(field: pa.Field, **more: str) -> pa.Field:
    """The field with its marks and some more, and with no other metadata."""
    found = {_PREFIX + key: value for key, value in (marks(field) | more).items()}
    return pa.field(field.name, field.type, metadata=found or None)


def float_bits(field: pa.Field) -> int:
    """16 or 32 for a column of narrow floats, and otherwise 64."""
    return int(marks(field).get("bits", 32 if field.type == pa.float32() else 64))


def is_text(kind: pa.DataType) -> bool:
    return kind in (pa.large_string(), pa.large_binary())
