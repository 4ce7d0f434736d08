"""The export command."""

import click

COMMANDS: list[click.Command] = []
