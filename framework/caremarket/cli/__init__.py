"""The command line: a thin skin on the study runner. Heavy imports wait until a command needs them."""

from caremarket.cli.commands import main

__all__ = ["main"]
