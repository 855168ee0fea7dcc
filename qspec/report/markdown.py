"""Keeps users' text as text in Markdown, as GitHub reads it."""

import re

from qspec.diagnostics import printable


def escaped(text: str) -> str:
    text = re.sub(r"[\\`*\[\]<>|&~$#!]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", printable(text))
    # At the start of a line these would begin a list or a rule; elsewhere they make links.
    text = re.sub(r"^(\s*\d*)([-+=]|[.)](?= ))", r"\1\\\2", text)
    return re.sub(r":(?=//|\w+:)|(?<=www)\.|@", lambda sign: f"\\{sign.group()}", text)


def code(text: str) -> str:
    """Inline, and safe inside a table."""
    text = printable(text).replace("|", "\\|")
    ticks, pad = _longer_than_any(text, 1), " " * ("`" in text)
    return f"{ticks}{pad}{text}{pad}{ticks}" if text.strip() else ""


def fenced(text: str, language: str = "") -> str:
    fence = _longer_than_any(text, 3)
    return f"{fence}{language}\n{text}\n{fence}"


def _longer_than_any(text: str, least: int) -> str:
    return "`" * max([least, *(len(run) + 1 for run in re.findall("`+", text))])
