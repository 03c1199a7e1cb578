"""The entry point: the commands, and what becomes of each error."""

import gc
import os
import sys
import threading
from collections.abc import Sequence
from typing import NoReturn

import click

from aoilp import __version__
from aoilp._runtime.watch import SOLVER_THREAD
from aoilp.cli import _approximate, _policies, _rule, _schedule, _solving, _studies
from aoilp.errors import AoilpError, Infeasible, InvalidInput, ModelTooLarge


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="aoilp")
def commands() -> None:
    """Exactly optimal status-update (Age of Information) policies, by linear programming.

    Start with 'aoilp solve'. 'aoilp COMMAND --help' lists a command's flags.
    """


for _module in (_solving, _policies, _studies, _schedule, _rule, _approximate):
    for _command in _module.COMMANDS:
        commands.add_command(_command)


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code."""
    try:
        return commands.main(arguments, prog_name="aoilp", standalone_mode=False) or 0
    except click.exceptions.NoArgsIsHelpError as error:
        click.echo(error.format_message())
        return 0
    except click.ClickException as error:
        return _fail(error.format_message(), 2)
    except (InvalidInput, ModelTooLarge) as error:
        return _fail(str(error), 2)
    except Infeasible as error:
        return _fail(str(error), 3)
    except AoilpError as error:
        return _fail(str(error), 1)
    except MemoryError:
        return _fail("out of memory; make the model smaller", 2)
    except (click.Abort, KeyboardInterrupt):
        return _fail("interrupted", 1)


def main() -> NoReturn:
    # Importing Numba and SciPy makes many objects and no garbage.
    gc.set_threshold(100_000)
    code = run()
    if any(thread.name == SOLVER_THREAD for thread in threading.enumerate()):
        # An abandoned native solver would crash the interpreter's orderly end.
        sys.stdout.flush()
        os._exit(code)
    gc.freeze()  # spares the last collection
    sys.exit(code)


def _fail(message: str, code: int) -> int:
    click.echo(f"error: {' '.join(message.splitlines())}", err=True)
    return code
