"""The command that writes results for other programs."""

import click

COMMANDS: list[click.Command] = []
