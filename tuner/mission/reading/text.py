"""The one place where a user's file becomes text."""

import codecs
import re
from collections.abc import Callable
from pathlib import Path

from tuner.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Dashes and spaces as PDFs and word processors write them.
PLAIN = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | {"\u200b": ""}
)


def read_bytes(path: Path, most_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as fault:
        raise InputError(f"{path}: cannot read it ({fault.strerror}); check the path") from None
    if len(data) > most_bytes:
        raise InputError(
            f"{path}: the file is over the limit of {most_bytes / 1e6:g} MB; is it the right one?"
        )
    return data


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:400]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        data.decode()
    except UnicodeDecodeError:
        # Every Windows code page has the degree and micro signs at the same bytes.
        return "cp1252"
    return "utf-8"


def read_text(path: Path, most_bytes: int, on_guess: Callable[[str], None] | None = None) -> str:
    """With plain line ends, whatever editor saved it. `on_guess` hears of letters that may have been misread."""
    data = read_bytes(path, most_bytes)
    text = data.decode(_encoding(data), errors="replace").lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file; save it as UTF-8 text")
    if on_guess and _encoding(data) == "cp1252" and re.search(r"[^\x00-\x7f°µ·²³±]", text):
        on_guess(
            f"{path}: it is not UTF-8, so its accented letters are a guess (Windows-1252); save it as UTF-8"
        )
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
