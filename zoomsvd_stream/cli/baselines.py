"""Commands for baselines and alerts."""

import click

COMMANDS: list[click.Command] = []
