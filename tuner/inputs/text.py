"""The one place where a user's file becomes text."""

import codecs
import io
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from tuner.errors import InputError
from tuner.inputs.limits import MAX_LINE_CHARACTERS

_BYTE_ORDER_MARKS = (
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


_ODD = re.compile(f"[{''.join(map(chr, PLAIN))}]")
_BLOCK_CHARACTERS = 500_000


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    """Decode bytes that turn out not to be UTF-8 as Windows-1252, so that a long file is not decoded twice."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("tuner-cp1252", _as_cp1252)


def _unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path}: cannot read it ({error.strerror}); check the path")


def _check_size(path: Path, size: int, most_bytes: int) -> None:
    if size > most_bytes:
        raise InputError(
            f"{path}: the file is over the limit of {most_bytes / 1e6:g} MB; is it the right one?"
        )


def read_bytes(path: Path, most_bytes: int) -> bytes:
    """Return a file's bytes, or raise InputError if it is unreadable or larger than `most_bytes`."""
    try:
        with path.open("rb") as file:
            data = file.read(most_bytes + 1)
    except OSError as error:
        raise _unreadable(path, error) from None
    _check_size(path, len(data), most_bytes)
    return data


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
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
    """Return a file's text with plain line ends, whatever editor saved it.

    `on_guess` is called with a warning if accented letters may have been misread.
    """
    data = read_bytes(path, most_bytes)
    text = data.decode(_encoding(data), errors="replace").lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file; save it as UTF-8 text")
    if on_guess and _encoding(data) == "cp1252" and re.search(r"[^\x00-\x7f°µ·²³±]", text):
        on_guess(
            f"{path}: it is not UTF-8, so its accented letters are a guess (Windows-1252); save it as UTF-8"
        )
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _plain(text: str) -> str:
    for old, new in (("\0", ""), ("\ufeff", ""), ("\r\r\n", "\n"), ("\r\n", "\n"), ("\r", "\n")):
        if old[0] in text:
            text = text.replace(old, new)
    return text.translate(PLAIN) if not text.isascii() and _ODD.search(text) else text


def read_blocks(path: Path, most_bytes: int) -> Iterator[str]:
    """Yield whole lines of a long file, a block at a time, with plain line ends, dashes and spaces.

    A line over the limit on their length comes in parts, since JSON and XML may have no line ends.
    """
    try:
        with path.open("rb") as file:
            size = 0
            encoding = _encoding(file.peek(400)[:400]).replace("cp1252", "utf-8")
            _check_size(path, path.stat().st_size, most_bytes)
            errors = "tuner-cp1252" if encoding.startswith("utf-8") else "replace"
            stream = io.TextIOWrapper(file, encoding, errors, newline="\n")
            begun = ""  # the line that the last block ended in
            ahead = stream.read(_BLOCK_CHARACTERS)
            while text := ahead:
                ahead = stream.read(_BLOCK_CHARACTERS)
                _check_size(path, size := size + len(text), most_bytes)
                # A serial line gives a few zero bytes when a board resets.
                if (text := text.rstrip("\x1a\0")).count("\0") > 4 + min(size, 4e6) / 1000:
                    raise InputError(f"{path}: this is not a text file; save it as UTF-8 text")
                text = begun + text
                if not ahead:
                    yield _plain(text)
                    return
                # A carriage return at the very end may be half of a line end.
                whole = text.rstrip("\r")
                lines, end, rest = _plain(whole).rpartition("\n")
                begun = rest + text[len(whole) :]
                if end:
                    yield lines + end
                elif len(begun) > MAX_LINE_CHARACTERS:
                    yield begun
                    begun = ""
    except OSError as error:
        raise _unreadable(path, error) from None
