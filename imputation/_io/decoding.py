"""Decoding the bytes of a text file, whose character encoding is seldom stated."""

import codecs
import io
import itertools
import re

from .._core.errors import DataError, warn

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(content: bytes, encoding: str | None, notes: list[str]) -> str:
    """Return the file's text. An encoding that has to be guessed gets a warning."""
    encoding = encoding or _wide_or_marked_encoding(content)
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"there is no encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        if encoding or b"\0" in content or not (encoding := _guess_code_page(content)):
            raise DataError(
                f"line {line} is not valid {error.encoding}; give the file's encoding"
            ) from error
        text = content.decode(encoding)
        example = re.search(r"\w{0,20}[^\0-\x7f]{1,40}\w{0,20}", text.split("\n", line)[:line][-1])
        warn(
            f"the file is not UTF-8 and is read as {encoding}, so line {line} has "
            f"{example[0] if example else ''!r}; if that is wrong, give its encoding"
        )
    notes.append(f"encoded as {encoding or 'utf-8'}")
    if (position := text.find("\0")) >= 0:
        line = text.count("\n", 0, position) + 1
        raise DataError(
            f"line {line} has a NUL byte, so it is not text, nor a kind of file that can be read; "
            "save it as CSV"
        )
    return text.removeprefix("\ufeff").removesuffix("\x1a")  # DOS ends a file with Ctrl-Z


def _wide_or_marked_encoding(content: bytes) -> str | None:
    """Return the encoding that a byte-order mark names, or UTF-16 if every other byte is zero."""
    for mark, name in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return name
    head = content[:2000]
    even_zeros, odd_zeros = head[::2].count(0), head[1::2].count(0)
    if max(even_zeros, odd_zeros) > max(10 * min(even_zeros, odd_zeros), len(head) / 8):
        return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
    return None


def _guess_code_page(content: bytes) -> str | None:
    """Return Windows-1252 unless the text is implausible in it, since short files fit many."""
    from charset_normalizer import from_bytes

    non_ascii_lines = (line for line in io.BytesIO(content) if not line.isascii())
    sample = b"".join(itertools.islice(non_ascii_lines, 2000))
    as_utf8 = sample.decode(errors="replace")
    if 2 * as_utf8.count("\ufffd") < sum(not character.isascii() for character in as_utf8):
        return None  # UTF-8 with a few bad bytes, which any code page would garble
    runs = re.findall(rb"[\x80-\xff]+", sample)
    candidates = [match.encoding for match in from_bytes(sample)]
    if sum(map(len, runs)) < 2 * len(runs):  # single accents among Latin letters
        candidates.insert(0, "cp1252")
    for name in candidates:
        try:
            content.decode(name)
        except UnicodeDecodeError:
            continue
        return name
    return None
