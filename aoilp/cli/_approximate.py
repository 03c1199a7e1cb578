"""The command for queues too large to list."""

import click

COMMANDS: tuple[click.Command, ...] = ()
