"""What `import qspec` offers."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path

from qspec.diagnostics import SpecError
from qspec.ir.model import Model
from qspec.study.figure import Figure
from qspec.study.loading import read_model, study_of
from qspec.study.results import Results, Run
from qspec.study.settings import Settings
from qspec.study.solve import Job, solve
from qspec.syntax import read_source, source_from_text

__all__ = ["Figure", "Results", "Run", "Spec", "SpecError", "load", "parse"]


class Spec:
    """A model that has been read. Make one with `load` or `parse`."""

    def __init__(self, model: Model) -> None:
        self._model = model

    @property
    def title(self) -> str:
        return self._model.title

    def solve(
        self,
        params: Mapping[str, float | str] | None = None,
        *,
        engine: str = Settings.engine,
        seed: int = Settings.seed,
        precision: float = Settings.precision,
        arrivals: int | None = None,
        budget: int | None = None,
        workers: int | None = None,
        cluster: str | None = None,
    ) -> Results:
        """Solves every run. `params` are fixed as by `--set`: numbers in base units, or text."""
        study = study_of(self._model, params)
        settings = Settings(engine, seed, precision, arrivals, workers, budget, cluster)
        return solve(Job(study.model, settings), study.points)

    def __repr__(self) -> str:
        return f"<qspec.Spec {self.title or self._model.sources[0].name!r}>"


def load(path: str | os.PathLike[str]) -> Spec:
    """Reads a `.q` file. Raises `SpecError` with every fault found."""
    return Spec(read_model(read_source(Path(path))))


def parse(text: str, name: str = "<text>") -> Spec:
    """Reads a spec from text. Messages call it `name`, and the files it names lie beside that."""
    return Spec(read_model(source_from_text(text, name)))
