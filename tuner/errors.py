"""The two ways in which a command fails, and words that messages share."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches


class InputError(ValueError):
    """The user's input is wrong. The message names the key and the remedy."""


class NoHandOver(InputError):
    """No case gets through an earlier phase, so a later one cannot be tuned."""


class RunError(RuntimeError):
    """The input was good, but the run could not finish."""


def suggest(word: str, known: Iterable[str]) -> str:
    """Return advice for an unknown word: the nearest known one, or else the list of them."""
    known = list(known)
    nearest = get_close_matches(word.lower(), known, n=1)
    if nearest:
        return f"did you mean {nearest[0]}?"
    return f"use one of: {', '.join(known)}" if known else "there are none to choose from"


def listed(names: Sequence[str]) -> str:
    """Return names as they are listed in a sentence, such as "x, y and z"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
