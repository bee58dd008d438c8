"""The `lifetest` command."""

from lifetest.cli.program import main

__all__ = ["main"]
