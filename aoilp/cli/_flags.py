"""The flags that commands share. Their values are parsed like those in a scenario file."""

import os
import re
import sys
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import redirect_stdout
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import click

from aoilp import io
from aoilp._runtime import values
from aoilp.cli._limits import limited
from aoilp.cli._model_file import load_family
from aoilp.cli._output import Output
from aoilp.cli._request import FIGURES, LIMITS, METHOD, Request
from aoilp.errors import InvalidInput
from aoilp.io import CONSTRAINT_KEYS, SOLVE_KEYS, Scenario, read_scenario, scenario_from
from aoilp.models import REQUIRED, Family
from aoilp.shared_queue import SharedQueue

CRITERION = ("discount", "average", "minimize", "maximize")
PROBLEM = (*CRITERION, *CONSTRAINT_KEYS)
# The criteria that only commands on a single MDP take, so not `schedule` or `approximate`.
OF_ONE_MDP = ("horizon", "total", "per")
# The flags of a command that is based on one solve.
SOLVE = (*PROBLEM, *OF_ONE_MDP, "grow", *METHOD, *LIMITS)

_HELP = {
    "discount": ("X", "The discount factor, at least 0 and below 1.  [default: 0.99]"),
    "average": ("", "Optimise the long-run average instead of a discounted sum."),
    "horizon": ("SLOTS", "Optimise the expected sum over this many slots. A discount is optional."),
    "total": ("", "Optimise the expected sum until the process ends."),
    "minimize": ("METRIC", "The metric to minimise.  [default: cost]"),
    "maximize": ("METRIC", "A metric to maximise instead."),
    "per": (
        "METRIC",
        "Measure the long-run objective and rates per unit of this metric, such as time, instead "
        "of per slot.",
    ),
    "grow": (
        "[PARAMETER]",
        "Raise the model's caps, such as its largest age, until the result stops changing. Name a "
        "parameter to raise only that cap.",
    ),
    "budgets": (
        "METRIC=RATE",
        "Keep a metric's rate (its mean per slot) at or below RATE, such as 0.02 or 2%. "
        "Repeatable.",
    ),
    "floors": ("METRIC=RATE", "Keep a metric's rate at or above RATE. Repeatable."),
    "method": (
        "NAME",
        "How to solve: auto, dual or primal (the two LPs), opi (optimistic policy iteration) or "
        "accelerated (compiled policy iteration).  [default: auto]",
    ),
    "backend": ("NAME", "The library that solves an LP: highs, pulp or cvxpy."),
    "solver": ("NAME", "The solver that PuLP or CVXPY should call."),
    "warm_start": ("", "Start HiGHS from the basis that policy iteration finds.  [default: yes]"),
    "tolerance": ("X", "The largest relative error to accept in the result."),
    "max_iterations": ("N", "The largest number of iterations for the method opi."),
    "time_limit": ("SECONDS", "Stop after this many seconds."),
    "memory_limit": (
        "SIZE",
        "Use at most this much memory, such as 4GB.  [default: all that is free]",
    ),
}
# A model parameter with one of these names takes over the flag. For example, per often means a
# packet error rate.
_MODEL_MAY_CLAIM = ("per", "grow", "baselines", "horizon", "total")
_METAVARS = {"int": "N", "float": "X", "str": "TEXT", "bool": "true|false"}
# The options of a flag that means "true" if it is given without a value.
_MAY_BE_BARE: dict[str, Any] = {"is_flag": False, "flag_value": "true"}
_FLAGS_FOR_ENDING = {
    ".toml": ["--scenario"],
    ".py": ["--model"],
    ".csv": ["--sources", "--policy", "--out"],
    ".npz": ["--policy", "--out"],
    **{ending: ["--out"] for ending in (".mps", ".lp", ".drn", ".h")},
    **{ending: ["--plot"] for ending in FIGURES},
}


def file_flag(flag: str, endings: Sequence[str], meaning: str, **options: Any) -> Any:
    """Make a flag that names files to write. They are checked at once, before any long work."""

    def checked(_: click.Context, __: click.Parameter, given: Any) -> Any:
        for path in filter(None, given if isinstance(given, tuple) else [given]):
            io.ending(path, endings)
        return given

    return click.option(flag, metavar="FILE", help=meaning, callback=checked, **options)


plot_flag = file_flag("--plot", FIGURES, "Save a figure of the result as .png, .pdf or .svg.")
top_flag = click.option(
    "--top", type=click.IntRange(min=1), metavar="N", help="List the N most visited states."
)
seed_flag = click.option(
    "--seed",
    default=0,
    metavar="N",
    show_default=True,
    help="The simulation's random seed. The same seed gives the same run.",
)


def fraction(text: object) -> float:
    """The type of a flag that takes 0.95 or 95%."""
    try:
        return float(values.read("it", text, "float"))
    except InvalidInput as error:  # older versions of click would show only the value
        raise click.BadParameter(str(error)) from None


class _Command(click.Command):
    """A command whose flags include the parameters of whichever model ``--model`` names."""

    takes_model = True
    allow_extra_args = True  # so that `parse_args` can refuse them with a hint

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        family = Family(SharedQueue)
        if self.takes_model and (reference := _peek("--model", args)):
            seconds = _peek("--time-limit", args)
            with (
                limited(values.read("time_limit", seconds, "float", may_be_none=True), None),
                redirect_stdout(sys.stderr if "--json" in args else sys.stdout),
            ):
                family = load_family(reference)
        ctx.meta["family"] = family
        taken = {flag for p in self._own_params(ctx) for flag in (*p.opts, *p.secondary_opts)}
        ctx.meta["flags"] = list(_parameter_flags(family, taken)) if self.takes_model else []
        flags = {flag for param in self.get_params(ctx) for flag in param.opts}
        bare = [word for before, word in pairwise(["", *args]) if "-" not in (before[:1], word[:1])]
        try:
            left = super().parse_args(ctx, args)
        except click.MissingParameter:
            if not (left := bare):
                raise
        words = [ctx.params.get(str(p.name)) for p in self.params if isinstance(p, click.Argument)]
        for word in [*(w for w in words if w and _flag_for_file(w, flags)), *left]:
            raise _stray_word_error(word, flags)
        return left

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        return [*self._own_params(ctx), *ctx.meta.get("flags", [])]

    def _own_params(self, ctx: click.Context) -> list[click.Parameter]:
        claimed = ctx.meta["family"].parameters if "family" in ctx.meta else ()
        given_up = [name for name in _MODEL_MAY_CLAIM if name in claimed]
        return [param for param in super().get_params(ctx) if param.name not in given_up]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections = {"Options": self._own_params(ctx), "Model parameters": ctx.meta.get("flags", [])}
        for title, flags in sections.items():
            if records := [record for flag in flags if (record := flag.get_help_record(ctx))]:
                with formatter.section(title):
                    formatter.write_dl(records)


def command(
    *keys: str, takes_model: bool = True, limits_each_point: bool = False
) -> Callable[[Callable[..., Any]], click.Command]:
    """Make a command of ``function(request, output, ...)``, with a flag for each key of [solve].

    The time and memory limits cover the whole function. With ``limits_each_point``, the function
    applies them itself, to each point of a sweep.
    """

    def decorate(function: Callable[..., Any]) -> click.Command:
        def callback(**given: Any) -> Any:
            family = click.get_current_context().meta["family"]
            with Output(given.pop("as_json")) as output:
                _protect_inputs(given)
                request = _request(family, keys, given, output)
                limits = {} if limits_each_point else request.given
                seconds, memory = map(limits.get, LIMITS)
                with limited(seconds, memory) as output.on_overtime, family.locating_errors():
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
    """Read NAME=VALUE. The name of a metric may hold an ``=``, and so may a parameter's value."""
    found = {}
    for text in texts:
        is_parameter = flag == "--set" or (flag == "--vary" and "." not in text.partition("=")[0])
        name, equals, value = text.partition("=") if is_parameter else text.rpartition("=")
        if not equals or name.endswith(("<", ">", "=")):
            raise InvalidInput(f"{flag} takes a name and a value, as in {example}, not {text!r}")
        if name.strip() in found:
            raise InvalidInput(f"{flag} names {name.strip()} twice; give it once")
        found[name.strip()] = value
    return found


def _peek(flag: str, args: list[str]) -> str | None:
    """Return a flag's last value, before the flags that depend on it are known."""
    found = None
    for word, following in zip(args, [*args[1:], None], strict=False):
        if word.partition("=")[0] == flag:
            found = following if word == flag else word.partition("=")[2]
    return found


def _protect_inputs(given: Mapping[str, Any]) -> None:
    """Refuse to write over a file that the same command reads."""
    flags = {"--scenario": "scenario", "--policy": "source", "--sources": "sources"}
    read = {flag: given.get(name) for flag, name in flags.items()}
    read["--model"] = (given.get("model") or "").rpartition(":")[0]
    out = given.get("out")
    written = [*(out if isinstance(out, tuple) else [out]), given.get("plot")]
    for path, (flag, source) in product(filter(None, written), read.items()):
        if source and all(map(os.path.isfile, (path, source))) and os.path.samefile(path, source):
            raise InvalidInput(
                f"{path} is read as {flag} and would be overwritten; choose another output file"
            )


def _request(family: Family, keys: Sequence[str], given: dict[str, Any], output: Output) -> Request:
    """Build the request from the shared flags, and remove them from ``given``."""
    given.pop("model", None)
    model = assignments("--set", given.pop("settings", ()), "p_arrival=0.4")
    for number, name in enumerate(family.parameters):
        if (value := given.pop(f"parameter_{number}", None)) is not None:
            model[name] = value
    solve = {key: value for key in keys if (value := given.pop(key, None)) is not None}
    for kind in solve.keys() & CONSTRAINT_KEYS:
        solve[kind] = assignments(f"--{kind[:-1]}", solve[kind], "expensive=0.004")
    axes = assignments("--vary", given.pop("vary", ()), "p_arrival=0,0.2,0.4")
    flags = scenario_from({"model": model, "solve": solve, "sweep": axes}, family)
    path = given.pop("scenario")
    base = Scenario() if path is None else read_scenario(path, family)
    if path is not None and base.is_empty:
        output.note(f"{path} sets nothing, so only the flags and the defaults apply.")
    for key in OF_ONE_MDP:
        if "average" in keys and key not in keys and base.solve.get(key):
            raise InvalidInput(f"{path} sets {key}, which this command does not take; remove it")
    if "grow" not in keys and base.solve.get("grow"):
        output.note(f"{path} sets grow, but this command does not raise the model's caps.")
    return Request(family, base.overridden_by(flags), tuple(keys))


def _solve_flag(key: str) -> click.Option:
    (metavar, meaning), flag = _HELP[key], key.replace("_", "-")
    if key in CONSTRAINT_KEYS:
        return click.Option([f"--{flag[:-1]}", key], multiple=True, metavar=metavar, help=meaning)
    if SOLVE_KEYS[key] == "bool":
        return click.Option([f"--{flag}/--no-{flag}"], default=None, help=meaning)
    bare = _MAY_BE_BARE if key == "grow" else {}
    return click.Option([f"--{flag}"], metavar=metavar, help=meaning, **bare)


def _source_flags(takes_model: bool) -> Iterable[click.Option]:
    meaning = "Read settings from this TOML file. Flags override them."
    yield click.Option(["--scenario"], metavar="FILE", help=meaning)
    if takes_model:
        meaning = "Use your own model: the class or function NAME in FILE.py. This runs the file."
        yield click.Option(["--model"], metavar="FILE.py:NAME", help=meaning)
        meaning = "Set a model parameter by name, as when its name clashes with another flag."
        yield click.Option(["--set", "settings"], multiple=True, metavar="NAME=VALUE", help=meaning)
    meaning = "Print one JSON object instead of the report."
    yield click.Option(["--json", "as_json"], is_flag=True, help=meaning)


def _parameter_flags(family: Family, taken: set[str]) -> Iterable[click.Option]:
    for number, (name, parameter) in enumerate(family.parameters.items()):
        flag = f"--{name.replace('_', '-')}"
        if flag in taken:
            continue
        default = "required" if parameter.default is REQUIRED else f"default: {parameter.default}"
        yield click.Option(
            [flag, f"parameter_{number}"],
            metavar=_METAVARS.get(parameter.kind, "VALUE"),
            help=f"{parameter.help}  [{default}]".strip(),
            **(_MAY_BE_BARE if parameter.kind == "bool" else {}),
        )


def _flag_for_file(word: str, flags: Collection[str]) -> str | None:
    ending = Path(re.sub(r"(?s)\.py:.*", ".py", word)).suffix.lower()
    return next((flag for flag in _FLAGS_FOR_ENDING.get(ending, ()) if flag in flags), None)


def _stray_word_error(word: str, flags: Collection[str]) -> InvalidInput:
    """Return the error for an argument given without its flag, with a hint."""
    name, equals, value = word.partition("=")
    named = f"--{name.replace('_', '-')}"
    if flag := _flag_for_file(word, flags):
        remedy = f"write {flag} {word}"
    elif named in flags:
        remedy = f"write {named} {value}".rstrip()
    elif equals and "--budget" in flags:
        remedy = f"repeat the flag for each value, as in --budget {word}"
    else:
        remedy = "--help lists the flags"
    return InvalidInput(f"{word!r} was given without a flag; {remedy}")
