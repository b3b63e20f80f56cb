"""Decoding the bytes of a text file, whose character encoding is seldom stated."""

import re

from .._core.errors import DataError, warn

# A few accents fit many code pages, so with any more of them short files are often misread.
_DETECTED = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_WORD_BEYOND_ASCII = re.compile(r"[^\0-\x7f]\w{0,20}")


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    """Return the file's text. Windows-1252 is never more than a guess, so it gets a warning."""
    import chardet  # slow to import

    found = encoding or chardet.detect(
        content, max_bytes=len(content) or 1, include_encodings=_DETECTED, compat_names=False
    ).get("encoding")
    # ASCII is UTF-8. Bytes that are no text fail below, with the number of their line.
    name = encoding or (found if found and found != "ascii" else "utf-8")
    try:
        text = content.decode(name)
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise DataError(f"line {line} is not valid {name}; give the file's encoding") from error
    if (position := text.find("\0")) >= 0:
        line = text.count("\n", 0, position) + 1
        raise DataError(
            f"line {line} has a NUL byte, so it is not text, nor a kind of file that can be read; "
            "save it as CSV"
        )
    if name == "cp1252" and not encoding and (word := _WORD_BEYOND_ASCII.search(text)):
        line = text.count("\n", 0, word.start()) + 1
        start = re.split(r"\W", text[max(word.start() - 20, 0) : word.start()])[-1]
        warn(
            f"the file is not UTF-8 and is read as {name}, so line {line} has "
            f"{start + word[0]!r}; if that is wrong, give its encoding"
        )
    notes.append(f"encoded as {name}")
    return text.removeprefix("\ufeff").removesuffix("\x1a")  # DOS ends a file with Ctrl-Z
