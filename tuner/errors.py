"""The two ways in which a command fails."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Something the user gave is wrong. The message names the key and the cure."""


class RunError(RuntimeError):
    """The input was good, but the run could not finish."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The cure for a word that is not among the known ones."""
    known = list(known)
    nearest = get_close_matches(word.lower(), known, n=1)
    if nearest:
        return f"did you mean {nearest[0]}?"
    return f"use one of: {', '.join(known)}" if known else "there are none to choose from"
