"""A scenario: the model's parameters, the problem to solve and the axes of a sweep."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from aoilp._runtime import checks, toml, values
from aoilp.errors import InvalidInput
from aoilp.io._axes import read_axes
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
