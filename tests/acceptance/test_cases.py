"""Models with known answers, and files that must be refused.

    #= RUN METRIC VALUE TOLERANCE ENGINE...   a metric or chosen param of that run
    #! STATUS WORD|WORD...                    a refusal: its exit status, and words that it holds

`~closed` stands for a labelled approximation. A refusal must point at the line marked `# here`.
"""

import json
import math
import re
from pathlib import Path

import pytest

from qspec.syntax import read_source
from tests.support import invoke

HERE = Path(__file__).parent
CASES = {
    str(p.relative_to(HERE)): read_source(p).text.splitlines() for p in sorted(HERE.rglob("*.q"))
}
KINDS = {
    "auto": "exact",
    "closed": "exact",
    "ctmc": "exact",
    "~closed": "approximate",
    "sim": "estimate",
}


def expected(case, engine):
    """Each figure that the engine must give, with the best kind that is listed for it."""
    for line in CASES[case]:
        if line.startswith("#="):
            _, run, name, value, tolerance, *listed = line.split()
            kinds = {KINDS[e] for e in listed if engine in ("auto", e.lstrip("~"))}
            if kind := next((k for k in ("exact", "approximate", "estimate") if k in kinds), None):
                yield int(run), name, float(value), float(tolerance), kind


def trials():
    for case in CASES:
        for engine in ("auto", "closed", "ctmc", "sim"):
            if kinds := {kind for *_, kind in expected(case, engine)}:
                marks = [pytest.mark.slow] * ("estimate" in kinds)
                yield pytest.param(case, engine, marks=marks, id=f"{engine}-{case}")


@pytest.mark.parametrize(("case", "engine"), list(trials()))
def test_answer(case, engine):
    done = invoke("solve", HERE / case, "--json", "--engine", engine)
    assert done.exit_code == 0 or engine != "auto", done.stderr
    runs = json.loads(done.stdout)["runs"]
    for index, name, wanted, tolerance, kind in expected(case, engine):
        run = runs[index]
        figure = run["metrics"].get(name) or {"value": run["params"][name], "kind": "exact"}
        assert figure["value"] is not None, figure["reason"]
        assert engine == "auto" or figure["engine"] == engine
        assert figure["kind"] == kind or (engine, kind) == ("auto", "estimate")
        room = 0 if math.isinf(wanted) else tolerance * abs(wanted)
        if figure["kind"] == "estimate":
            assert figure["half_width"] <= 0.05 * abs(wanted)
            room = max(room, 2.5 * figure["half_width"])
        assert float(figure["value"]) == pytest.approx(wanted, abs=room, rel=0), name


@pytest.mark.parametrize("case", [c for c in CASES if any(x.startswith("#!") for x in CASES[c])])
def test_refusal(case):
    lines = CASES[case]
    _, status, words = next(line for line in lines if line.startswith("#!")).split(maxsplit=2)
    done = invoke("solve", HERE / case)
    assert done.exit_code == int(status)
    for number, line in enumerate(lines, 1):
        assert not line.endswith("# here") or f"{Path(case).name}:{number}:" in done.stderr
    said = re.sub(r"(?m)^ *\d+ \|.*$|\S+\.q\b", "", done.stderr)
    assert re.search(words, said, re.IGNORECASE), done.stderr
