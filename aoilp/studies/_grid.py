"""The points of a sweep, each made when it is needed, and the digest that identifies them."""

import hashlib
import json
import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from aoilp._runtime import checks, watch
from aoilp._runtime.tolerances import DEFAULT_GAP
from aoilp.errors import InvalidInput
from aoilp.io import CONSTRAINT_KEYS, encode, what_grows
from aoilp.models import Family
from aoilp.reductions import criterion_in
from aoilp.studies._sweep_point import OWN_COLUMNS, SweepPoint

# A grid of up to this many points is validated in full before the work starts. In a larger grid,
# about this many values of each axis are.
_MOST_CHECKED = 2_000


class Grid:
    """All combinations of the axes' values, numbered with the last axis changing fastest."""

    def __init__(
        self, family: Family, axes: Mapping[str, list[Any]], options: Mapping[str, Any]
    ) -> None:
        for name in set(family.parameters) & set(OWN_COLUMNS):
            raise InvalidInput(
                f"a sweep reserves the column name {name!r}; rename the model's parameter"
            )
        for kind in CONSTRAINT_KEYS:
            if not isinstance(options.get(kind, {}), Mapping):
                raise InvalidInput(f"{kind} must map metrics to rates, as in {{'sent': 0.1}}")
        self._family, self._axes, self._options = family, axes, dict(options)
        self._options["grow"] = what_grows(options.get("grow", False), family) or None
        self.size = math.prod(map(len, axes.values()))
        for number in self._checked_numbers():
            watch.checkpoint()
            family.make(self[number].parameters)  # a bad value ends the sweep now, not hours later

    def __getitem__(self, number: int) -> SweepPoint:
        chosen, stride = {}, self.size
        for name, values in self._axes.items():
            stride //= len(values)
            chosen[name] = values[number // stride % len(values)]
        parameters, shared = self._family.complete(chosen), self._options
        options = {**shared, **{kind: dict(shared.get(kind, {})) for kind in CONSTRAINT_KEYS}}
        for name in chosen.keys() - parameters.keys():
            if name in ("discount", "horizon"):
                options[name] = chosen[name]
            else:
                kind, _, metric = name.partition(".")
                options[f"{kind}s"][metric] = chosen[name]
        asked = criterion_in(options).options
        fixed = {"discount": asked.get("discount"), "horizon": asked.get("horizon"), **parameters}
        for kind in CONSTRAINT_KEYS:
            for metric, level in sorted(options[kind].items()):
                name = f"the {kind[:-1]} on {metric}"
                fixed[f"{kind[:-1]}.{metric}"] = checks.finite(name, level)
        settings = chosen | {k: v for k, v in fixed.items() if v is not None and k not in chosen}
        return SweepPoint(number, self._family, parameters, options, settings)

    def identity(self) -> str:
        """Return a digest of all that determines the results. Saved tables need it unchanged."""
        options, code = self._options, b""
        with suppress(OSError):  # a built-in model has no file
            code = Path(self._family.file).read_bytes()
        facts = [
            self._family.name,
            {name: encode(value) for name, value in self[0].settings.items()},
            [[name, _encoded(values)] for name, values in self._axes.items()],
            options.get("maximize") or [options.get("minimize", "cost")],
            options.get("tolerance", DEFAULT_GAP),
        ]
        if options.get("per") or options["grow"]:
            facts.append([options.get("per"), options["grow"]])
        if options.get("horizon") or options.get("total"):
            facts.append([options.get("horizon"), bool(options.get("total"))])
        return hashlib.sha256(json.dumps(facts, sort_keys=True).encode() + code).hexdigest()[:12]

    def _checked_numbers(self) -> Iterator[int]:
        if self.size <= _MOST_CHECKED:
            yield from range(self.size)
            return
        stride = self.size
        for values in self._axes.values():
            stride //= len(values)
            step, last = math.ceil(len(values) / _MOST_CHECKED), len(values) - 1
            yield from (place * stride for place in (*range(0, len(values), step), last))
        yield self.size - 1


def _encoded(values: list[Any]) -> Any:
    """Plain numbers stay as they are, so a million of them need not be encoded one by one."""
    return {"list": values} if set(map(type, values)) <= {int, float} else encode(values)
