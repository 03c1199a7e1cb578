"""A read-only mapping whose values are made when they are asked for."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

from aoilp._runtime import checks

Value = TypeVar("Value")


class OnDemand(Mapping[str, Value]):
    """Maps each name in ``stored`` to ``make(stored[name])``. ``kind`` says what is named."""

    def __init__(self, kind: str, stored: Mapping[str, Any], make: Callable[[Any], Value]) -> None:
        self._kind, self._stored, self._make = kind, stored, make

    def __getitem__(self, name: str) -> Value:
        if name not in self:
            raise KeyError(str(checks.unknown(self._kind, name, self)))
        return self._make(self._stored[name])

    def __contains__(self, name: object) -> bool:
        return name in self._stored

    def __iter__(self) -> Iterator[str]:
        return iter(self._stored)

    def __len__(self) -> int:
        return len(self._stored)

    def __repr__(self) -> str:
        return f"<{self._kind}s: {', '.join(self) or 'none'}>"
