from pathlib import Path

import click

from qspec.cli import options
from qspec.cli.output import paint, say
from qspec.report.text import render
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
    """Compute the metrics of a spec."""
    if as_json and as_csv:
        raise click.UsageError("choose one of --json and --csv")
    study = options.open_study(file, overrides)
    results = solve(Job(study.model, settings), study.points)
    say(*results.messages)
    if as_json or as_csv:
        text = results.to_json() + "\n" if as_json else results.to_csv()
        click.echo(text.encode(), nl=False)
    elif any(figure.value is not None for run in results for figure in run.metrics.values()):
        click.echo(render(results, paint))
    click.get_current_context().exit(0 if results.ok else 1)
