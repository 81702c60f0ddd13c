"""Read text files in any common encoding and with any line ending, plain or gzipped."""

import codecs
import gzip
import io
import re
import tomllib
import zlib
from os import PathLike
from pathlib import Path
from typing import Any

from anqs_dist import limits
from anqs_dist.errors import InputError

# UTF-32 comes first, since its little-endian byte order mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Without a byte order mark, UTF-16 and UTF-32 are recognised by which of the first four bytes are zero.
_ZERO_PATTERNS: dict[tuple[bool, ...], str] = {
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
}
_ARCHIVES = {b"PK\x03\x04": "zip", b"BZh91AY": "bzip2", b"\xfd7zXZ": "xz", b"\x28\xb5\x2f\xfd": "zstd"}
_PLAIN_FORMS = {
    **dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " "),
    **dict.fromkeys("\ufeff\u200b", ""),
    "\u2212": "-",
}
_CHUNK_BYTES = 2**24


def read_text(path: str | PathLike[str]) -> str:
    """Return a file's text, with newlines, spaces and minus signs in their ASCII forms.

    Gzip, UTF-8, UTF-16 and UTF-32 are recognised by content. Any other text is read as Windows-1252.

    Raises:
        InputError: If the file is missing, unreadable, too large, binary, or an archive other than gzip.
    """
    text = _decode(_read_bytes(Path(path)), path)
    if "\x00" in text:
        raise InputError(f"{path} is not a text file, or is damaged: it holds zero bytes")
    return normalize_text(text)


def normalize_text(text: str) -> str:
    """Replace the characters that editors and word processors put in place of plain ones."""
    if not text.isascii():
        for character, plain in _PLAIN_FORMS.items():
            text = text.replace(character, plain)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if "\x1b" in text:  # ANSI colour codes, in text captured from a terminal
        text = re.sub(r"\x1b\[[0-9;]*[mK]", "", text)
    return text.removesuffix("\x1a")  # DOS's end-of-file mark


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            limits.require_file_size(path.stat().st_size, path)
            if file.peek(2).startswith(b"\x1f\x8b"):
                with gzip.open(file) as expanded:
                    return _read_bounded(expanded, path)
            return _read_bounded(file, path)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a directory, but a file is needed") from None
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path} is a truncated or damaged gzip file ({error})") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}") from None


def _read_bounded(file: io.BufferedIOBase, path: Path) -> bytes:
    """Read in chunks up to the size limit, since a pipe or a gzip stream has no size known in advance."""
    chunks: list[bytes] = []
    size = 0
    while chunk := file.read(_CHUNK_BYTES):
        size += len(chunk)
        limits.require_file_size(size, path)
        chunks.append(chunk)
    return b"".join(chunks)


def _decode(data: bytes, path: str | PathLike[str]) -> str:
    for signature, archive in _ARCHIVES.items():
        if data.startswith(signature):
            raise InputError(f"{path} is a {archive} archive; unpack it first (only gzip is read directly)")
    marked = next((encoding for mark, encoding in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    wide = marked or _ZERO_PATTERNS.get(tuple(byte == 0 for byte in data[:4]))
    try:
        return data.decode(wide or "utf-8")
    except UnicodeDecodeError:
        if wide:
            raise InputError(f"{path} begins as {wide.upper()} text, but is damaged or not text") from None
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


# Reading users' TOML files.


def read_toml(path: str | PathLike[str]) -> dict[str, Any]:
    """Parse a TOML file, in whatever encoding it was saved."""
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
