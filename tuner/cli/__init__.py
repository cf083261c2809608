"""The command line: parse, call, print. Heavy modules are imported inside the commands, so `--help` is quick."""

from tuner.cli.app import main

__all__ = ["main"]
