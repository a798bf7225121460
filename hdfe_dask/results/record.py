"""A read-only dict whose entries are also attributes."""

from typing import Any, NoReturn


class Record(dict[str, Any]):
    """``fit.stats["r2"]`` and ``fit.stats.r2`` are the same number."""

    __slots__ = ()

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"There is no {name!r} here, only {', '.join(self)}.") from None

    def __reduce__(self) -> tuple[Any, ...]:
        return Record, (dict(self),)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("A fit cannot be changed. Copy this with dict() first.")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse
