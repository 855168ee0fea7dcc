"""How each figure was computed: the engine and why, its facts, and the formulas."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from latex2mathml.converter import convert
from markupsafe import Markup

from qspec.diagnostics import Diagnostic, Span
from qspec.report.numbers import digits, figure_text, value_text
from qspec.report.wording import run_label
from qspec.study.portrait import derivations
from qspec.study.results import Results, Run


def place(span: Span, results: Results) -> str:
    """Free of folders, which differ from one checkout to the next."""
    if not span.source.name:
        return ""
    is_own = span.source == results.model.sources[0]
    return (
        f"line {span.line}"
        if is_own
        else f"{span.source.name.replace(chr(92), '/').split('/')[-1]}, line {span.line}"
    )


def message(diagnostic: Diagnostic, results: Results) -> str:
    where = place(diagnostic.span, results)
    return diagnostic.message + f" ({where})" * bool(where)


def workings(results: Results, runs: Sequence[Run]) -> list[dict[str, Any]]:
    return [
        {"run": run_label(run), "methods": _methods(results, run), **_formulas(results, run)}
        for run in runs
    ]


def _methods(results: Results, run: Run) -> list[dict[str, Any]]:
    groups: dict[object, dict[str, Any]] = {}
    for name, figure in run.metrics.items():
        if figure.value is None:
            continue
        why = [
            f"Not {engine}: {message(cause, results)}."
            for engine, cause in figure.passed
            if engine != figure.engine
        ]
        summaries = list(dict.fromkeys(method.summary for method in figure.methods))
        facts = list(dict.fromkeys(fact for method in figure.methods for fact in method.facts))
        entry = {
            "engine": figure.engine,
            "kind": figure.kind,
            "summary": "; ".join(summaries) or "arithmetic on the params",
        }
        entry |= {"note": figure.note, "why": why, "facts": facts}  # type: ignore[dict-item]
        group = groups.setdefault(repr(entry), {**entry, "metrics": [], "errors": []})
        group["metrics"].append(name)
        if figure.error and figure.value:
            group["errors"].append(
                (
                    f"relative error of {name}",
                    f"at most {digits(figure.error / abs(figure.value), 1)}",
                )
            )
    for group in groups.values():
        group["facts"] = group["facts"] + group.pop("errors")
    return list(groups.values())


def _formulas(results: Results, run: Run) -> dict[str, Any]:
    terms = derivations(results, run)
    if not terms:
        return {"formulas": [], "steps": [], "params": []}
    from qspec.report.typeset import Line, typeset

    def entry(line: Line) -> dict[str, Any]:
        if line.name in run.metrics:
            value = figure_text(run.metrics[line.name])
        else:
            value = "" if line.value is None else digits(line.value)
        # The converter does not know an escaped underscore inside text.
        mathml = convert(rf"\displaystyle {line.tex}").replace("\\_", "_")
        mathml = re.sub("<mtext>(.*?)</mtext>", r'<mi mathvariant="normal">\1</mi>', mathml)
        return {"tex": line.tex, "mathml": Markup(mathml), "meaning": line.meaning, "value": value}

    own, needed, params = typeset(terms)
    values = [(name, value_text(run.params[name], run.units.get(name, ""))) for name in params]
    return {"formulas": list(map(entry, own)), "steps": list(map(entry, needed)), "params": values}
