"""The flags that commands share. Their values are read as those of a scenario file are."""

from collections.abc import Callable, Iterable
from typing import Any

import click

from aoilp.cli._model_file import load_family
from aoilp.cli._output import Output
from aoilp.cli._request import Request
from aoilp.errors import InvalidInput
from aoilp.io import BOUNDS, SOLVE_KEYS, Scenario, read_scenario, scenario_from
from aoilp.models import REQUIRED, Family
from aoilp.shared_queue import SharedQueue

CRITERION = ("discount", "average", "minimize", "maximize")
PROBLEM = (*CRITERION, *BOUNDS)
METHOD = ("method", "backend", "solver", "warm_start", "tolerance", "max_iterations")
LIMITS = ("time_limit", "memory_limit")

_HELP = {
    "discount": ("X", "The discount, at least 0 and below 1.  [default: 0.99]"),
    "average": ("", "Use the long-run average in place of a discount."),
    "minimize": ("METRIC", "The objective.  [default: cost]"),
    "maximize": ("METRIC", "An objective to maximise instead."),
    "budgets": ("METRIC=RATE", "Keep a metric's rate at or below this. Repeatable."),
    "floors": ("METRIC=RATE", "Keep a metric's rate at or above this. Repeatable."),
    "method": ("NAME", "auto, dual, primal, opi or accelerated.  [default: auto]"),
    "backend": ("NAME", "For an LP: highs, pulp or cvxpy."),
    "solver": ("NAME", "A solver within PuLP or CVXPY."),
    "warm_start": ("", "Give HiGHS the basis from policy iteration.  [default: yes]"),
    "tolerance": ("X", "The relative accuracy."),
    "max_iterations": ("N", "The limit on the steps of opi."),
    "time_limit": ("SECONDS", "Give up after this long."),
    "memory_limit": (
        "SIZE",
        "Refuse a model that needs more, such as 4GB.  [default: what is free]",
    ),
}
_METAVARS = {"int": "N", "float": "X", "str": "TEXT", "bool": "true|false"}


class _Command(click.Command):
    """A command whose flags include the parameters of whichever model ``--model`` names."""

    takes_model = True

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        family = Family(SharedQueue)
        for word, following in zip(args, [*args[1:], None], strict=False):
            reference = following if word == "--model" else word.partition("--model=")[2]
            if self.takes_model and reference and word.startswith("--model"):
                family = load_family(reference)
        taken = {"--help", *(flag for p in self.params for flag in (*p.opts, *p.secondary_opts))}
        ctx.meta["family"] = family
        ctx.meta["flags"] = list(_parameter_flags(family, taken)) if self.takes_model else []
        return super().parse_args(ctx, args)

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        return [*super().get_params(ctx), *ctx.meta.get("flags", [])]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections = {
            "Options": super().get_params(ctx),
            "Model parameters": ctx.meta.get("flags", []),
        }
        for title, flags in sections.items():
            if records := [record for flag in flags if (record := flag.get_help_record(ctx))]:
                with formatter.section(title):
                    formatter.write_dl(records)


def command(*keys: str, takes_model: bool = True) -> Callable[[Callable[..., Any]], click.Command]:
    """Make a command of ``function(request, output, ...)``, with a flag for each key of [solve]."""

    def decorate(function: Callable[..., Any]) -> click.Command:
        def callback(**given: Any) -> Any:
            family = click.get_current_context().meta["family"]
            with family.blamed(), Output(given.pop("as_json")) as output:
                request = _request(family, keys, given)
                return function(request, output, **given)

        own = list(reversed(getattr(function, "__click_params__", [])))
        shared = [*map(_solve_flag, keys), *_source_flags(takes_model)]
        made = _Command(
            function.__name__, callback=callback, params=own + shared, help=function.__doc__
        )
        made.takes_model = takes_model
        return made

    return decorate


def assignments(flag: str, texts: Iterable[str], example: str) -> dict[str, str]:
    found = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not equals or name.endswith(("<", ">")):
            raise InvalidInput(f"{flag} takes a name and a value, as in {example}, not {text!r}")
        if name.strip() in found:
            raise InvalidInput(f"{flag} names {name.strip()} twice; give it once")
        found[name.strip()] = value
    return found


def _request(family: Family, keys: Iterable[str], given: dict[str, Any]) -> Request:
    """Take the shared flags out of ``given``."""
    given.pop("model", None)
    model = assignments("--set", given.pop("settings", ()), "p_arrival=0.4")
    for number, name in enumerate(family.parameters):
        if (value := given.pop(f"parameter_{number}", None)) is not None:
            model[name] = value
    solve = {key: value for key in keys if (value := given.pop(key)) is not None}
    for kind in solve.keys() & BOUNDS:
        solve[kind] = assignments(f"--{kind[:-1]}", solve[kind], "expensive=0.004")
    axes = assignments("--vary", given.pop("vary", ()), "p_arrival=0,0.2,0.4")
    flags = scenario_from({"model": model, "solve": solve, "sweep": axes}, family)
    path = given.pop("scenario")
    base = Scenario() if path is None else read_scenario(path, family)
    return Request(family, base.overridden_by(flags), tuple(keys))


def _solve_flag(key: str) -> click.Option:
    (metavar, meaning), flag = _HELP[key], key.replace("_", "-")
    if key in BOUNDS:
        return click.Option([f"--{flag[:-1]}", key], multiple=True, metavar=metavar, help=meaning)
    if SOLVE_KEYS[key] == "bool":
        return click.Option([f"--{flag}/--no-{flag}"], default=None, help=meaning)
    return click.Option([f"--{flag}"], metavar=metavar, help=meaning)


def _source_flags(takes_model: bool) -> Iterable[click.Option]:
    yield click.Option(["--scenario"], metavar="FILE", help="A TOML scenario; flags override it.")
    if takes_model:
        yield click.Option(["--model"], metavar="FILE.py:NAME", help="Run your own model's code.")
        meaning = "Set a model parameter whose name another flag has taken."
        yield click.Option(["--set", "settings"], multiple=True, metavar="NAME=VALUE", help=meaning)
    yield click.Option(["--json", "as_json"], is_flag=True, help="Print one JSON object.")


def _parameter_flags(family: Family, taken: set[str]) -> Iterable[click.Option]:
    for number, (name, parameter) in enumerate(family.parameters.items()):
        flag = f"--{name.replace('_', '-')}"
        if flag in taken:
            continue
        default = "required" if parameter.default is REQUIRED else f"default: {parameter.default}"
        bare: dict[str, Any] = (
            {"is_flag": False, "flag_value": "true"} if parameter.kind == "bool" else {}
        )
        yield click.Option(
            [flag, f"parameter_{number}"],
            metavar=_METAVARS.get(parameter.kind, "VALUE"),
            help=f"{parameter.help}  [{default}]".strip(),
            **bare,
        )
