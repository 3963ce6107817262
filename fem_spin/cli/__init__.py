"""The command line: `fem-spin`."""

from fem_spin.cli.entry import main

__all__ = ["main"]
