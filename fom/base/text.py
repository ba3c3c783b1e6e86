"""Reads a text file however an editor or a spreadsheet saved it."""

import codecs
from pathlib import Path

from fom.base.errors import UserError

MIB = 1 << 20

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32-LE",
    codecs.BOM_UTF32_BE: "UTF-32-BE",
    codecs.BOM_UTF16_LE: "UTF-16-LE",
    codecs.BOM_UTF16_BE: "UTF-16-BE",
    codecs.BOM_UTF8: "UTF-8",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Office document",
    b"\x1f\x8b": "compressed with gzip",
}


def read_text(path: Path, *, limit: int = MIB) -> str:
    """Return the text of a file of at most `limit` bytes, as `decode` gives it."""
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise UserError(f"cannot read {path}: {error.strerror}; check the path") from None
    if len(data) > limit:
        raise UserError(
            f"{path} is larger than the limit of {limit / MIB:g} MiB; check that it is the right "
            "file"
        )
    return decode(data, str(path))


def decode(data: bytes, name: str) -> str:
    """Return the text with no byte-order mark, and with every line ending as a newline.

    A legacy code page is refused: nothing in a file says which one it is.
    """
    for magic, kind in _NOT_TEXT.items():
        if data.startswith(magic):
            raise UserError(f"{name} is {kind}, not text; save it as plain UTF-8 text")
    encoding = encoding_of(data)
    try:
        text = _with_newlines(data.decode(encoding))
    except UnicodeDecodeError as error:
        line = _with_newlines(data[: error.start].decode(encoding)).count("\n") + 1
        raise UserError(
            f"{name}, line {line}: byte 0x{data[error.start]:02x} is not valid {encoding}; "
            "save the file as UTF-8"
        ) from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise UserError(f"{name}, line {line}: a zero byte is not text; save the file as UTF-8")
    return text.lstrip("\ufeff")


def encoding_of(data: bytes) -> str:
    """Name the encoding that the first bytes of a file show."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero byte that it gives every ASCII character.
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) * 8 > min(len(data), 4096):
        return "UTF-16-LE" if odd > even else "UTF-16-BE"
    return "UTF-8"


def _with_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
