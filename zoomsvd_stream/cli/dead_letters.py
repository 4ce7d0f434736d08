"""The dead-letters command."""

import click

COMMANDS: list[click.Command] = []
