"""Parses a file statement by statement, going on after errors."""

from lark import UnexpectedInput

from qspec.diagnostics import Faults, Source, Span, SpecError, fault
from qspec.syntax import tree
from qspec.syntax.builder import build
from qspec.syntax.layout import lay_out
from qspec.syntax.tables import lark_parser


def parse(source: Source, faults: Faults) -> tree.File:
    """The statements that could be read. Errors go to `faults`."""
    layout = lay_out(source, faults)
    statements: list[tree.Statement] = []
    for start, end in layout.statements:
        while (code := "".join(layout.code[start:end])).strip():
            try:
                statements += build(lark_parser().parse(code, start="start"), source, start)
            except UnexpectedInput as error:
                from qspec.syntax.advice import explain

                problem, line = explain(error, code, source, start)
                faults.add(problem)
                # The other lines of a block can still be read, unless this one opens or ends it.
                if not {"{", "}"} & set(layout.code[line.start : line.end]) and line.text.strip():
                    layout.unread.append(line)
                    layout.blank(line.start, line.end)
                    if "".join(layout.code[start:end]) != code:
                        continue
                layout.unread.append(Span(source, start, end))
            except SpecError as error:
                faults.add(error)
                layout.unread.append(Span(source, start, end))
            break
    comments = tuple(layout.comments[start] for start in sorted(layout.comments))
    return tree.File(source, tuple(statements), comments, tuple(layout.unread))


def parse_expression(source: Source, start: int = 0) -> tree.Expr:
    """The text from `start` on as one expression, such as the value in `--set NAME=EXPR`."""
    faults = Faults()
    code = "".join(lay_out(source, faults).code[start:]).replace("\n", " ")
    faults.raise_any()
    if not code.strip():
        raise fault("a value is missing", Span(source, start, start))
    try:
        expression: tree.Expr = build(lark_parser().parse(code, start="expr"), source, start)
    except UnexpectedInput as error:
        from qspec.syntax.advice import explain

        raise explain(error, code, source, start, is_statement=False)[0] from None
    return expression
