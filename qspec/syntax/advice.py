"""Turns a parse error into a cause and a hint in the modeller's words."""

import re
import unicodedata
from collections.abc import Set
from typing import Any

from lark import UnexpectedInput, UnexpectedToken

from qspec.diagnostics import Source, Span, SpecError, fault, listing, suggestion
from qspec.syntax import slips
from qspec.syntax.words import CLAUSES, UNITS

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
_INNER_KEYWORDS = [*CLAUSES.replace(" +", "_").split("|"), "and", "or"]
_SIGNS = {"_EQUALS": "=", "_ARROW": "->", "LBRACE": "{", "LPAR": "(", "RPAR": ")", "RSQB": "]"}
_OTHER_STATEMENTS = {"import": "include", "let": "param", "var": "param", "title": "model"}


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
    for pattern, hint in slips.SIGNS:
        for sign in re.finditer(pattern, line):
            if sign.start() <= at < sign.end():
                return f"`{sign.group()}` is not part of the language", sign.span(), hint
    if found == "," and (comma := slips.comma_in_number(line, at)):
        return comma
    if found and not found[0].isprintable():
        name = unicodedata.name(found[0], "a control character").lower()
        return (
            f"there is an invisible U+{ord(found[0]):04X} here, {name}",
            (at, at + 1),
            "remove it",
        )

    # Any word after a number is read as its unit, so the parser stops one step too late.
    unit = re.search(r"(?<![\w.])[\d._]+ +([^\W\d]\w*) *$", line[max(0, at - 100) : at])
    if unit and not re.fullmatch(UNITS, unit[1]) and "TIMES" in expected:
        at, found = max(0, at - 100) + unit.start(1), unit[1]

    opening = _opening(line, at + len(found))
    word = opening[1]
    is_rule = bool(re.match(r" *(->|→)", line[opening.end() :]))
    example = FORMS.get(word.lower())
    form = _RULE_FORM if is_rule else f"for example: `{example}`" if example else ""
    before = line[opening.start(1) : at] if is_statement else f"--set x = {line[:at]}"
    slip = slips.hint_for(before, line[at:])
    if is_statement and "_ARROW" in expected and "COMPARE" not in expected and not form:
        if not slip.startswith("write `->`"):
            return _unknown_statement(word, opening.span(1), found)
        return f"expected `->`, found `{found[:40]}`", (at, at + len(found)), slip

    words = [
        w.replace("_", " ") for w in _INNER_KEYWORDS if {w.upper(), f"_{w.upper()}"} & expected
    ]
    wanted = _wanted(expected, words)
    if not found:
        return f"the line ends where {wanted} should follow", (at, at), slip or form
    hint = slip or _guess(found, line[at + len(found) :], expected, words) or form
    return f"expected {wanted}, found `{found[:40]}`", (at, at + len(found)), hint


def _opening(line: str, end: int) -> re.Match[str]:
    """The first word of the statement, which may stand in a block on the same line."""
    start = 0
    for block in re.finditer(r"(?i)\b(station|policy)\b[^{]{0,999}\{", line[: end - 1]):
        start = block.end()
    opening = re.compile(r" *(\w*)").match(line, start, max(start, end))
    assert opening is not None
    return opening


def _unknown_statement(
    word: str, place: tuple[int, int], found: str
) -> tuple[str, tuple[int, int], str]:
    word = word[:40]
    if found == "=":
        hint = f"write `param {word} = ...` or `metric {word} = ...`"
        return f"`{word}` is given a value, but not declared", place, hint
    starts = f"a statement starts with {listing(FORMS, 'or', 30)}, or is a rule `a -> b ...`"
    hint = suggestion(_OTHER_STATEMENTS.get(word.lower(), word), FORMS, starts)
    if word.lower() in ("and", "or", "subject", "over"):
        hint = slips.CONTINUATION
    return f"unknown statement `{word}`", place, hint


def _guess(found: str, rest: str, expected: Set[str], words: list[str]) -> str:
    if found == "=" and "COMPARE" in expected:
        return "compare with `==`"
    if near := suggestion(found, words):
        return near
    is_operand = found == "(" or (re.match(r"\w", found) and not re.match(r" *\w", rest))
    if "TIMES" in expected and is_operand and found.lower() not in _INNER_KEYWORDS:
        return "to multiply, write `*` before it" + ", or add a comma" * ("COMMA" in expected)
    return ""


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
    if "given" in words:  # Both fit in any call, and belong in few.
        words, signs = [], [sign for sign in signs if sign != "->"]
    choices = [f"`{text}`" for text in words + signs + [","] * ("COMMA" in expected)]
    choices += ["an operator"] * ("TIMES" in expected)
    choices += ["the end of the line"] * bool({"$END", "_NL"} & expected)
    return " or ".join(filter(None, [", ".join(choices[:-1]), *choices[-1:]])) or "the end"
