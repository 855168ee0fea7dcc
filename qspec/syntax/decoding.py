"""Bytes to text, however an editor saved them."""

import codecs
import re
import unicodedata
from pathlib import Path

from qspec import limits
from qspec.diagnostics import NOWHERE, Source, Span, fault, suggestion

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
_TOO_LARGE = f"is larger than the limit of {limits.FILE_BYTES:,} bytes"


def read_source(path: Path, asked_at: Span = NOWHERE) -> Source:
    try:
        with path.open("rb") as file:
            data = file.read(limits.FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or str(error)
        raise fault(f"cannot read `{path}`: {cause.lower()}", asked_at, _near(path)) from None
    if len(data) > limits.FILE_BYTES:
        raise fault(f"`{path}` {_TOO_LARGE}", asked_at, "keep measured values in a separate file")
    try:
        text = _decode(data)
    except UnicodeError:
        text = "\0"
    if "\0" in text:
        raise fault(f"`{path}` is not a text file", asked_at, "save it as plain text, in UTF-8")
    return source_from_text(text, str(path))


def source_from_text(text: str, name: str) -> Source:
    if len(text) > limits.FILE_BYTES:
        raise fault(f"`{name}` {_TOO_LARGE}", NOWHERE)
    text = re.sub("\r+\n|[\r\x85\u2028\u2029]", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    text = re.sub("[\ud800-\udfff]", "\N{REPLACEMENT CHARACTER}", text)
    return Source(name, unicodedata.normalize("NFC", text))


def _decode(data: bytes) -> str:
    for marks, encoding in _MARKS:
        if data.startswith(marks):
            return data.decode(encoding)
    if data.count(0) * 4 > len(data):
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    try:
        return data.decode()
    except UnicodeDecodeError:
        # Line by line, since a file that two editors have touched can hold both.
        lines = data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
        return "".join(map(_decode_line, lines))


def _decode_line(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", "replace")


def _near(path: Path) -> str:
    try:
        return (
            ""
            if path.exists()
            else suggestion(path.name, (p.name for p in path.parent.glob("*.q")))
        )
    except (OSError, ValueError):
        return ""
