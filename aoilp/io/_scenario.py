"""A scenario: the model's parameters, the problem to solve and the axes of a sweep."""

import math
import re
import sys
import tomllib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sized
from dataclasses import dataclass, field
from itertools import islice
from typing import TYPE_CHECKING, Any

from aoilp._runtime import checks, toml, values
from aoilp.errors import InvalidInput
from aoilp.io._files import PathLike
from aoilp.io._text import read_text, require_decoded
from aoilp.models import Family

if TYPE_CHECKING:
    from aoilp.mdp import MDP

VERSION = 1
CONSTRAINT_KEYS = ("budgets", "floors")
SOLVE_KEYS = {
    "discount": "float",
    "average": "bool",
    "horizon": "int",
    "total": "bool",
    "minimize": "str",
    "maximize": "str",
    "budgets": "",
    "floors": "",
    "per": "str",
    "grow": "str",
    "method": "str",
    "backend": "str",
    "solver": "str",
    "warm_start": "bool",
    "tolerance": "float",
    "time_limit": "float",
    "max_iterations": "int",
    "memory_limit": "str",
}
_MUTUALLY_EXCLUSIVE = (
    ("discount", "average", "total"),
    ("horizon", "average", "total"),
    ("minimize", "maximize"),
)
MOST_POINTS = 1_000_000


@dataclass(frozen=True)
class Scenario:
    model: dict[str, Any] = field(default_factory=dict)
    solve: dict[str, Any] = field(default_factory=dict)
    sweep: dict[str, list[Any]] = field(default_factory=dict)

    @property
    def is_empty(self) -> bool:
        return not (self.model or self.solve or self.sweep)

    def overridden_by(self, other: "Scenario") -> "Scenario":
        solve = dict(self.solve)
        for group in _MUTUALLY_EXCLUSIVE:
            if any(other.solve.get(name, False) is not False for name in group):
                solve = {name: value for name, value in solve.items() if name not in group}
        if "backend" in other.solve:
            solve.pop("solver", None)
        solve.update(other.solve)
        pinned = set(other.model)
        is_fixed = other.solve.get("average") or other.solve.get("total")
        pinned.update(name for name in ("discount", "horizon") if name in other.solve or is_fixed)
        for kind in CONSTRAINT_KEYS:
            newer = other.solve.get(kind, {})
            replaced = set(map(checks.normalised, newer))
            older = self.solve.get(kind, {}).items()
            solve[kind] = {k: v for k, v in older if checks.normalised(k) not in replaced} | newer
            pinned.update(f"{kind[:-1]}.{metric}" for metric in newer)
        axes = {name: axis for name, axis in self.sweep.items() if name not in pinned}
        return Scenario(self.model | other.model, solve, axes | other.sweep)


def read_scenario(path: PathLike, family: Family) -> Scenario:
    text = read_text(path).replace("\N{NO-BREAK SPACE}", " ")
    # Accept True and False in any letter case. In TOML they could mean nothing else.
    text = re.sub(r"(?im)^([^\"'#\n]*=\s*)(true|false)\b", lambda m: m[1] + m[2].lower(), text)
    try:
        return scenario_from(toml.parse(text), family)
    except tomllib.TOMLDecodeError as error:
        hint = _syntax_hint(text, error)
        raise InvalidInput(f"{path} is not valid TOML: {error}{hint}") from None
    except ValueError as error:
        raise InvalidInput(f"{path}: {error}") from None


def scenario_from(tables: Mapping[str, Any], family: Family) -> Scenario:
    """Check the names, and read the values, of tables from a file or from flags."""
    for key, version in tables.items():
        if checks.normalised(key) == "version" and version not in (VERSION, str(VERSION)):
            raise InvalidInput(
                f"it is of version {checks.shown(version)}, but this aoilp reads {VERSION}; "
                "upgrade it"
            )
    table_of = dict.fromkeys(family.parameters, "model") | dict.fromkeys(SOLVE_KEYS, "solve")
    parts = _known(tables, ["model", "solve", "sweep", "version"], "at the top", table_of)
    model = _known(_table(parts, "model"), list(family.parameters), "in [model]", table_of)
    solve = _known(_table(parts, "solve"), list(SOLVE_KEYS), "in [solve]", table_of)
    return Scenario(
        model=dict(family.read(name, value) for name, value in model.items()),
        solve={name: _solve_value(name, solve, family) for name in solve},
        sweep=read_axes(family, _flattened(_table(parts, "sweep")), as_grid=False),
    )


def _known(
    table: Mapping[str, Any], keys: list[str], place: str, table_of: Mapping[str, str]
) -> dict[str, Any]:
    found = {}
    for given, value in table.items():
        require_decoded(f"{given} = {value}", f"a key {place}")
        key = checks.normalised(given)
        if key in table_of and key not in map(checks.normalised, keys):
            raise InvalidInput(f"{given} does not belong {place}; move it to [{table_of[key]}]")
        key = checks.as_known(f"key {place}", given, keys)
        if key in found:
            raise InvalidInput(f"{key} is given twice {place}; remove one")
        found[key] = value
    return found


def _table(parent: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    table = parent.get(name, {})
    if not isinstance(table, Mapping):
        hint = "; a model's code is loaded only by --model" if name == "model" else ""
        raise InvalidInput(
            f"{name} must be a table of names and values, not {checks.shown(table)}{hint}"
        )
    return table


def _solve_value(name: str, solve: Mapping[str, Any], family: Family) -> Any:
    if name == "grow":
        return what_grows(solve[name], family)
    if name not in CONSTRAINT_KEYS:
        value = values.read(name, solve[name], SOLVE_KEYS[name])
        return str(value).lower() if name in ("method", "backend") else value
    levels = _table(solve, name).items()
    return {k.strip(): values.read(f"the {name[:-1]} on {k}", v, "float") for k, v in levels}


def what_grows(given: object, family: Family) -> str | bool:
    """Return the parameter to grow, True for every cap that matters, or False."""
    names = map(checks.normalised, family.parameters)
    if isinstance(given, str) and checks.normalised(given) not in names:
        given = values.read("grow", given)
    if isinstance(given, bool):
        return given
    return checks.as_known("parameter to grow", given, family.parameters)


def _flattened(table: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in table.items():
        if isinstance(value, Mapping):
            yield from ((f"{name}.{inner}", listed) for inner, listed in value.items())
        else:
            yield name, value


def _syntax_hint(text: str, error: Exception) -> str:
    place = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()
    if re.search(r"=\s*\d+,\d", line):
        return f"; in {line[:80]!r}, use a decimal point, or brackets for a list"
    return f"; write {line[:80]!r} as name = value, with text in straight quotes" if line else ""


def known_metric(name: str, mdp: "MDP") -> str:
    from aoilp.mdp import origin_of  # it loads NumPy, which --help does not need

    if name == "late" and name not in mdp.metrics and "deadline" in origin_of(mdp).parameters:
        raise InvalidInput("the metric 'late' needs a deadline; set one, as in --deadline 6")
    return checks.as_known("metric", name, mdp.metrics)


def with_known_metrics(options: Mapping[str, Any], mdp: "MDP") -> dict[str, Any]:
    """Return the options of a solve with each metric spelt as the MDP spells it."""
    result = dict(options)
    for goal in ("minimize", "maximize", "per"):
        if result.get(goal) is not None:
            result[goal] = known_metric(result[goal], mdp)
    for kind in CONSTRAINT_KEYS:
        if levels := result.get(kind):
            result[kind] = {known_metric(k, mdp): v for k, v in levels.items()}
            if len(result[kind]) < len(levels):
                raise InvalidInput(f"a metric has two {kind}; give it only one")
    return result


def read_axes(
    family: Family, given: Iterable[tuple[str, Any]], as_grid: bool = True
) -> dict[str, list[Any]]:
    """Return each axis's values, from a list or from text such as ``0:1:0.2``.

    The sizes are checked before any values are listed. If ``as_grid`` is false, that of the full
    grid is not, since flags may still replace some axes by single values.
    """
    parts: dict[str, list[Any]] = {}
    known = [*family.parameters, "discount", "horizon", "budget.METRIC", "floor.METRIC"]
    for typed, listed in given:
        name = constraint_name(str(typed)) or checks.as_known("axis", typed, dict.fromkeys(known))
        if name in parts:
            raise InvalidInput(f"{name} is varied twice; give all its values in one list")
        parts[name] = _parts(name, listed)
    sizes = [sum(map(len, axis)) for axis in parts.values()]
    if (math.prod(sizes) if as_grid else sum(sizes) - len(sizes)) > MOST_POINTS:
        count = math.prod(sizes)
        shown = f"{count:,}" if count < 1e18 else "countless"
        raise InvalidInput(f"the sweep has {shown} points; use at most {MOST_POINTS:,}")
    return {name: _values(family, name, axis) for name, axis in parts.items()}


def constraint_name(typed: str) -> str | None:
    """Return ``budget.METRIC`` or ``floor.METRIC`` if the text is a way of writing that."""
    match = re.fullmatch(r"\s*(budget|floor)s?\s*\.(.+)", typed, re.IGNORECASE)
    return f"{match[1].lower()}.{match[2].strip()}" if match else None


def _parts(name: str, listed: Any) -> list[Any]:
    if isinstance(listed, str):
        return values.read_list(name, listed)
    if not hasattr(listed, "__iter__") or getattr(listed, "ndim", None) == 0:
        listed = [listed]
    if isinstance(listed, range) or not isinstance(listed, Sized):
        listed = list(islice(listed, MOST_POINTS + 1))
        if len(listed) > MOST_POINTS:
            raise InvalidInput(f"{name} has too many values; use at most {MOST_POINTS:,} points")
    if not len(listed):
        raise InvalidInput(f"{name} is varied over no values; give at least one")
    return [listed]


def _values(family: Family, name: str, parts: list[Any]) -> list[Any]:
    def read(item: Any) -> Any:
        item = item.item() if getattr(item, "ndim", None) == 0 else item
        if name in family.parameters:
            return family.read(name, item)[1]
        if name == "horizon":
            return checks.integer(name, values.read(name, item, "int"))
        return checks.finite(name, values.read(name, item, "float"))

    items = [item for part in parts for item in _read_all(read, part)]
    if set(map(type, items)) in ({int}, {float}):
        return list(dict.fromkeys(items))
    return list({repr(item): item for item in items}.values())


def _read_all(read: Callable[[Any], Any], part: Collection[Any]) -> Iterable[Any]:
    """Read every value. Finite numbers of one type are converted in bulk, like the first."""
    kind = type(read(next(iter(part))))
    items: Any = part.numbers() if isinstance(part, values.Range) else part
    items = items.tolist() if getattr(items, "ndim", None) == 1 else items
    kinds = set(map(type, items))
    is_uniform = kind in (int, float) and kinds in ({kind}, {int})
    if is_uniform and all(abs(item) <= sys.float_info.max for item in items):
        return map(kind, items)
    return map(read, part)
