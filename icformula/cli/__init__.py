"""The icformula command."""

from icformula.cli.commands import main

__all__ = ["main"]
