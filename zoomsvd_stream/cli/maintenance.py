"""Commands that look after a store: verify, backup, prune and drop."""

import click

COMMANDS: list[click.Command] = []
