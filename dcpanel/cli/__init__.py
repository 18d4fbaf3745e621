"""The `dcpanel` command."""

from dcpanel.cli.commands import main

__all__ = ["main"]
