"""Commands that look into a stream's history."""

import click

COMMANDS: list[click.Command] = []
