"""The command that schedules many sources."""

import click

COMMANDS: tuple[click.Command, ...] = ()
