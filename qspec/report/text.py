"""Results as text for a terminal."""

from collections.abc import Collection, Sequence

from qspec.diagnostics import Paint, printable, unpainted, width_of
from qspec.report.numbers import figure_text, scale_for, value_text
from qspec.report.wording import account, varied, verdict
from qspec.study.figure import Figure
from qspec.study.results import Results, Run


def table(
    rows: Sequence[Sequence[str]], right: Collection[int] = (), paint: Paint = unpainted
) -> str:
    """The first row is the heading. Columns whose index is in `right` align that way."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(width_of, column)) for column in zip(*cells, strict=True)]
    lines = []
    for row in cells:
        gaps = [" " * (width - width_of(cell)) for width, cell in zip(widths, row, strict=True)]
        padded = [gaps[i] + cell if i in right else cell + gaps[i] for i, cell in enumerate(row)]
        lines.append("  ".join(padded).rstrip())
    return "\n".join([paint(lines[0], "heading"), *lines[1:]])


def source_of(figure: Figure) -> str:
    """Its engine and kind."""
    return f"{figure.engine}, {figure.kind}" if figure.value is not None else "no value"


def render(results: Results, paint: Paint = unpainted) -> str:
    parts = [paint(printable(results.model.title), "heading")] * bool(results.model.title)
    if len(results) == 1:
        parts += [printable_lines(account(results, results[0]))] * bool(results[0].optimum)
        parts.append(_one_run(results.runs[0], paint))
    else:
        parts += _many_runs(results, paint)
    notes: dict[str, list[str]] = {}
    for run in results:
        for name, figure in run.metrics.items():
            if figure.note and name not in notes.setdefault(figure.note, []):
                notes[figure.note].append(name)
    lines = [printable(f"{', '.join(names)}: {note}") for note, names in notes.items()]
    if any(f.half_width is not None for run in results for f in run.metrics.values()):
        lines.append("± is the half-width of a 95% interval.")
    return "\n\n".join([*parts, *[paint("\n".join(lines[:12]), "quiet")] * bool(lines)])


def _one_run(run: Run, paint: Paint) -> str:
    rows = [
        [
            name,
            figure_text(figure),
            *([figure.engine or "", figure.kind or ""], ["", ""])[figure.value is None],
        ]
        for name, figure in run.metrics.items()
    ]
    return table([["metric", "value", "engine", "kind"], *rows], {1}, paint)


def _many_runs(results: Results, paint: Paint) -> list[str]:
    runs = results.runs
    columns = [["scenario", *(run.scenario or "" for run in runs)]] * (runs[0].scenario is not None)
    first_number = len(columns)
    for name in varied(results):
        scale = scale_for(runs[0].units.get(name, ""), (run.params[name] for run in runs))
        columns.append([name, *(value_text(run.params[name], scale=scale) for run in runs)])
    marks: dict[str, str] = {}
    legend: dict[str, list[str]] = {}
    for name in runs[0].metrics:
        figures = [run.metrics[name] for run in runs]
        scale = scale_for(figures[0].unit, (figure.value for figure in figures))
        sources = list(dict.fromkeys(source_of(f) for f in figures if f.value is not None))
        cells = [figure_text(figure, scale) for figure in figures]
        if len(sources) > 1:
            # Where a column has several sources, each figure carries a letter for its own.
            for source in sources:
                marks.setdefault(source, f"[{chr(ord('a') + len(marks))}]")
            cells = [
                f"{c} {marks.get(source_of(f), '   ')}" for c, f in zip(cells, figures, strict=True)
            ]
        elif sources:
            legend.setdefault(sources[0], []).append(name)
        columns.append([name, *cells])
    if runs[0].optimum:
        columns.append(["optimum", *map(verdict, runs)])
    lines = [f"{source}: {', '.join(names)}" for source, names in legend.items()]
    lines += [f"{mark} {source}" for source, mark in marks.items()]
    rows = list(zip(*columns, strict=True))
    right = range(first_number, len(columns))
    if len(runs) <= 4 < len(columns):
        rows, right = list(map(tuple, columns)), range(1, len(runs) + 1)
    return [table(rows, right, paint), *[paint(printable_lines(lines), "quiet")] * bool(lines)]


def printable_lines(lines: Sequence[str]) -> str:
    return "\n".join(map(printable, lines))
