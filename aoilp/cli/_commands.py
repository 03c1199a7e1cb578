"""The list of commands."""

import click

from aoilp import __version__
from aoilp.cli._approximate import approximate
from aoilp.cli._compare import compare
from aoilp.cli._evaluate import evaluate
from aoilp.cli._export import export
from aoilp.cli._frontier import frontier
from aoilp.cli._reproduce import reproduce
from aoilp.cli._rule import rule
from aoilp.cli._schedule import schedule
from aoilp.cli._simulate import simulate
from aoilp.cli._solve import solve
from aoilp.cli._sweep import sweep
from aoilp.cli._verify import verify
from aoilp.errors import InvalidInput

_COMMANDS = (
    solve, compare, frontier, rule, evaluate, simulate, sweep, schedule, approximate, verify,
    export, reproduce,
)  # fmt: skip


class _Group(click.Group):
    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """List the commands in order of use. Wrap long summaries, which click would truncate."""
        with formatter.section("Commands"):
            formatter.write_dl([(k, c.get_short_help_str(200)) for k, c in self.commands.items()])

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if "." in args[0]:
            raise InvalidInput(f"name a command before {args[0]}, as in 'aoilp solve'")
        return super().resolve_command(ctx, args)


@click.group(
    cls=_Group,
    commands=_COMMANDS,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="aoilp")
def commands() -> None:
    """Exactly optimal status-update (Age of Information) policies, by linear programming.

    Start with 'aoilp solve'. 'aoilp COMMAND --help' lists a command's flags.
    """


def dispatch(arguments: list[str]) -> int:
    """Run a command. This replaces click's ``main``, which treats any EOFError as Ctrl-C."""
    try:
        with commands.make_context("aoilp", arguments or ["--help"]) as context:
            return commands.invoke(context) or 0
    except click.exceptions.Exit as end:
        return end.exit_code
    except click.ClickException as error:
        raise InvalidInput(error.format_message()) from None
