from pathlib import Path

import click

from qspec.cli import options
from qspec.cli.output import paint, say
from qspec.report.inspection import render
from qspec.study.inspection import inspect
from qspec.study.settings import Settings


@click.command("check")
@options.spec_file
@options.overrides
@options.engine
def command(file: Path, overrides: dict[str, str], engine: str) -> None:
    """Find faults in a spec, and say which engine would answer each metric."""
    study = options.open_study(file, overrides)
    inspection = inspect(study, Settings(engine))
    say(*inspection.results.messages)
    click.echo(render(inspection, len(study.points), paint))
    click.get_current_context().exit(0 if inspection.results.ok else 1)
