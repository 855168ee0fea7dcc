from dataclasses import replace
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from qspec.cli import options
from qspec.cli.output import paint, say
from qspec.diagnostics import Diagnostic, SpecError
from qspec.report.text import render
from qspec.study.loading import study_of
from qspec.study.results import Results
from qspec.study.settings import Settings
from qspec.study.solve import Job, solve


@click.command("solve")
@options.spec_file
@options.overrides
@options.settings()
@click.option("--json", "as_json", is_flag=True, help="Print JSON, in base units.")
@click.option("--csv", "as_csv", is_flag=True, help="Print CSV, a row for each figure.")
def command(
    file: Path, overrides: dict[str, str], settings: Settings, as_json: bool, as_csv: bool
) -> None:
    """Compute the metrics of a spec, or run a simulation config (.yaml)."""
    if as_json and as_csv:
        raise click.UsageError("choose one of --json and --csv")
    if file.suffix.lower() in (".yaml", ".yml"):
        results, messages = _solve_config(file, overrides, settings)
    else:
        study = options.open_study(file, overrides)
        results = solve(Job(study.model, settings), study.points)
        messages = results.messages
    say(*messages)
    if as_json or as_csv:
        text = results.to_json() + "\n" if as_json else results.to_csv()
        click.echo(text.encode(), nl=False)
    elif any(figure.value is not None for run in results for figure in run.metrics.values()):
        click.echo(render(results, paint))
    click.get_current_context().exit(0 if results.ok else 1)


def _solve_config(
    file: Path, overrides: dict[str, str], settings: Settings
) -> tuple[Results, list[Diagnostic]]:
    """The config's own settings hold, but for those that the command line gives."""
    from qspec.study.sim_config import Config

    def is_given(name: str) -> bool:
        return click.get_current_context().get_parameter_source(name) != ParameterSource.DEFAULT

    config = Config(file)
    own: dict[str, Any] = {"engine": "sim"} | config.settings
    if is_given("precision"):
        own.pop("arrivals", None)
    settings = replace(settings, **{name: x for name, x in own.items() if not is_given(name)})
    try:
        study = study_of(config.model(), overrides)
        results = solve(Job(study.model, settings), study.points)
    except SpecError as error:
        raise SpecError(*map(config.placed, error.diagnostics)) from None
    return results, list(map(config.placed, results.messages))
