"""Turns a parse error into a cause and a hint in the modeller's words."""

import re
from collections.abc import Set
from typing import Any

from lark import UnexpectedInput, UnexpectedToken

from qspec.diagnostics import Source, Span, SpecError, fault, listing, suggestion

FORMS = {
    "model": 'model "A title"',
    "param": "param load = 0.5",
    "arrivals": "arrivals poisson(rate = 3/s)",
    "service": "service exponential(mean = 100 ms)",
    "servers": "servers 4",
    "schedule": "schedule fcfs",
    "capacity": "capacity 100",
    "patience": "patience exponential(mean = 2 min)",
    "state": "state busy serves power 200 W",
    "policy": "policy napping(timeout) { ... }",
    "use": "use napping(timeout = 5 s)",
    "include": 'include "common.q"',
    "station": "station web { ... }",
    "route": "route web -> store with 0.3",
    "metric": "metric delay = mean(response)",
    "cost": "cost draw = mean(power)",
    "scenario": "scenario eager { timeout = 0 }",
    "sweep": "sweep load in 0.1 .. 0.9 step 0.1",
    "minimize": "minimize draw over timeout in 0 .. inf",
    "maximize": "maximize load over load in 0 .. 1 subject to delay < 2",
    "expect": "expect delay == 2 within 1%",
    "plot": "plot delay against load",
}
_RULE_FORM = "a rule looks like `idle -> busy when queue > 0` or `idle -> off after 60 s`"
_INNER_KEYWORDS = re.findall(
    r"\w+",
    "batch serves speed power when pick after while with in step over subject_to within for "
    "against given and or",
)
_SIGNS = {"_EQUALS": "=", "_ARROW": "->", "LBRACE": "{", "LPAR": "(", "RPAR": ")", "RSQB": "]"}
# Habits from other languages: what stands at the error, and what to write here.
_HABITS = (
    (r"\*\*", "write a power with `^`, as in `x^2`"),
    (r"&&?", "write `and`"),
    (r"\|\|", "write `or`"),
    (r"\|", "write `given` to condition a statistic, or `or` between conditions"),
    (r"=>|-->", "write `->` for a rule, or `>=` to compare"),
    (r"=<", "write `<=`"),
    (r"<>", "write `!=`"),
    (r"!(?!=)", "write `not`"),
    (r"//|/\*", "a comment starts with `#`"),
    (r";", "write one statement a line, with no `;`"),
    (r"\.\.\.|…", "a range has two dots: `1 .. 5`"),
    (r"[$€£]", "write the currency after the number: `0.25 USD`, `EUR` or `GBP`"),
    (r"∞", "write `inf`"),
    (r"\\", "a line continues only inside `( )` or `[ ]`"),
)


def explain(
    error: UnexpectedInput, code: str, source: Source, offset: int, is_statement: bool = True
) -> tuple[SpecError, Span]:
    """The error to show, and the line to skip. `code` begins at `offset` in `source`."""
    start, found, expected = _unpack(error, code)
    line_start = code.rfind("\n", 0, start) + 1
    line_end = end if (end := code.find("\n", start)) >= 0 else len(code)
    line = code[line_start:line_end]
    message, (left, right), hint = _advise(line, start - line_start, found, expected, is_statement)
    base = offset + line_start
    problem = fault(message, Span(source, base + left, base + right), hint)
    return problem, Span(source, base, offset + line_end)


def _unpack(error: UnexpectedInput, code: str) -> tuple[int, str, Set[str]]:
    """Where the parser stopped, the text there (none at a line's end), and what would fit."""
    parser: Any = error.interactive_parser
    fitting = parser.accepts() if parser else set()
    if not isinstance(error, UnexpectedToken):
        start = error.pos_in_stream or 0
        return start, code[start], fitting
    if error.token.type in ("$END", "_NL"):
        end = len(code) if error.token.type == "$END" else error.token.start_pos or 0
        return len(code[:end].rstrip()), "", fitting
    return error.token.start_pos or 0, str(error.token), fitting


def _advise(
    line: str, at: int, found: str, expected: Set[str], is_statement: bool
) -> tuple[str, tuple[int, int], str]:
    here = (at, at + len(found))
    before = line[:at].rstrip()
    for pattern, hint in _HABITS:
        for habit in re.finditer(pattern, line):
            if habit.start() <= at < habit.end():
                return f"`{habit.group()}` is not part of the language", habit.span(), hint
    if found == "," and (comma := _decimal_comma(line, at)):
        point = comma.group().replace(",", ".")
        return "a number needs a decimal point, not a comma", comma.span(), f"write `{point}`"

    opening = re.match(r"(?:.*\{)? *(\w*)", line[: at + len(found)])
    assert opening is not None
    keyword = opening.group(1).lower()
    is_rule = bool(re.match(r" *(->|→)", line[opening.end() :]))
    form = _RULE_FORM if is_rule else f"for example: `{FORMS[keyword]}`" if keyword in FORMS else ""
    if is_statement and "_ARROW" in expected and "COMPARE" not in expected and not form:
        word = opening.group(1)
        if found == "=":
            hint = f"write `param {word} = ...` or `metric {word} = ...`"
            return f"`{word}` is given a value, but not declared", opening.span(1), hint
        starts = f"a statement starts with {listing(FORMS, 'or', 30)}, or is a rule `a -> b ...`"
        return f"unknown statement `{word}`", opening.span(1), suggestion(word, FORMS, starts)

    words = [
        w.replace("_", " ") for w in _INNER_KEYWORDS if {w.upper(), f"_{w.upper()}"} & expected
    ]
    wanted = _wanted(expected, words)
    if not found:
        continues = "a line continues only inside `( )` or `[ ]`" if before[-1:] in "+-*/," else ""
        return f"the line ends where {wanted} should follow", here, continues or form
    hint = form
    if found == "=" and "COMPARE" in expected:
        hint = "compare with `==`"
    elif found in ("=", ":") and before.strip().lower() == keyword:
        hint = f"leave out the `{found}`; {form}"
    elif found.lower() == "if":
        hint = "write `when` for an instant rule, or `while` after a timer"
    elif found == "%":
        hint = "`%` follows a number, as in `99%`; there is no remainder operator"
    elif near := suggestion(found, words):
        hint = near
    elif (previous := re.search(r"\d +(\w+)$", before)) and (
        near := suggestion(previous.group(1), words)
    ):
        return f"`{previous.group(1)}` is no unit or keyword", previous.span(1), near
    elif "TIMES" in expected and re.match(r"[\w(]", found):
        if re.fullmatch(r"\d{3}", found) and before[-1:].isdigit():
            hint = "group digits with `_`, as in `1_000`"
        elif found.lower() in FORMS:
            hint = "write one statement a line"
        elif found.lower() not in _INNER_KEYWORDS:
            hint = f"to multiply, write `* {found}`" + ", or add a comma" * ("COMMA" in expected)
    return f"expected {wanted}, found `{found[:40]}`", here, hint


def _decimal_comma(line: str, at: int) -> re.Match[str] | None:
    return next((m for m in re.finditer(r"\d+,\d+", line) if m.start() < at < m.end()), None)


def _wanted(expected: Set[str], words: list[str]) -> str:
    if "_PARAM" in expected:
        return "a statement"
    if "NUMBER" in expected:
        return "a value"
    if "STRING" in expected:
        return "text in quotes"
    if "NAME" in expected and "TIMES" not in expected:
        return "a name"
    signs = [sign for name, sign in _SIGNS.items() if name in expected]
    if "TIMES" in expected:
        signs = [sign for sign in signs if sign not in "(="]
        words = [word for word in words if word not in ("and", "or")]
    choices = [f"`{text}`" for text in words + signs + [","] * ("COMMA" in expected)]
    choices += ["an operator"] * ("TIMES" in expected)
    choices += ["the end of the line"] * bool({"$END", "_NL"} & expected)
    return " or ".join(filter(None, [", ".join(choices[:-1]), *choices[-1:]]))
