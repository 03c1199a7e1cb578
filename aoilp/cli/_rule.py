"""The command that turns an optimal policy into a short rule."""

import click

COMMANDS: tuple[click.Command, ...] = ()
