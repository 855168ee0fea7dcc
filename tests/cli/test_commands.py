"""`solve`, `check`, `test` and `new`, and the API that gives the same."""

import csv
import io
import json
import math

import pytest
from pytest import approx

import qspec
from tests.support import installed, invoke

MODEL = """\
model "A sweep into overload"
param load = 0.5
param value = 1
arrivals poisson(rate = load / 100 ms)
service exponential(mean = value * 100 ms)
metric delay = mean(response)
sweep load in [0.5, 0.9, 1.1]
expect delay == 100 ms / (1 - load)
"""


ONE_RUN = MODEL[: MODEL.index("sweep load")]


@pytest.fixture
def spec(tmp_path):
    (path := tmp_path / "model.q").write_text(MODEL)
    return path


def test_the_table_has_fitting_units_and_each_figures_source(spec):
    done = installed("solve", spec)
    assert done.returncode == 0
    assert done.stdout == (
        "A sweep into overload\n\nload     delay\n 0.5    200 ms\n 0.9   1000 ms\n 1.1  unstable\n\nclosed, exact: delay\n"
    )
    assert "model.q:5:9: warning: the queue is unstable" in done.stderr


def test_json_holds_only_the_contract(spec):
    whole = json.loads(invoke("solve", spec, "--json").stdout)
    assert whole["format"] == 1
    assert whole["runs"][0] == {
        "scenario": None,
        "params": {"load": 0.5, "value": 1},
        "metrics": {
            "delay": {
                "value": approx(0.2),
                "unit": "s",
                "engine": "closed",
                "kind": "exact",
                "half_width": None,
            }
        },
    }
    assert whole["runs"][2]["metrics"]["delay"]["value"] is None


def test_csv_has_a_row_for_each_figure_and_no_formula(spec):
    spec.write_text(MODEL + "param order = ps\nschedule order\n")
    rows = list(csv.DictReader(io.StringIO(invoke("solve", spec, "--csv").stdout)))
    assert [(r["load"], r["param.value"], r["metric"], r["kind"]) for r in rows[:2]] == [
        ("0.5", "1", "delay", "exact"),
        ("0.9", "1", "delay", "exact"),
    ]
    assert float(rows[1]["value"]) == approx(1) and "unstable" in rows[2]["reason"]


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["--set", "load=2"], 1, "unstable"),
        (["--set", "lod=0.1"], 2, "did you mean `load`"),
        (["--set", "load=3 s"], 2, "must be a number with no unit"),
        (["--set", "load="], 2, "missing"),
        (["--set", "load"], 2, "NAME=EXPR"),
        (["--set", "load=__import__('os')"], 2, "unknown function"),
        (["--precision", "5"], 2, "between 0 and 1"),
        (["--json", "--csv"], 2, "one of"),
    ],
)
def test_exit_statuses(spec, arguments, status, words):
    done = invoke("solve", spec, *arguments)
    assert done.exit_code == status and words in done.stderr


def test_a_missing_file_is_named_with_a_near_one(spec):
    done = invoke("solve", spec.with_name("modl.q"))
    assert done.exit_code == 2 and "did you mean `model.q`" in done.stderr


def test_check_says_which_engine_answers_and_why(spec):
    spec.write_text(
        MODEL.replace("[0.5, 0.9, 1.1]", "[0.5]")
        + "schedule srpt\nmetric p99 = quantile(response, 99%)\n"
    )
    done = installed("check", spec)
    assert done.returncode == 0 and "load: 0.5" in done.stdout
    assert (
        "delay\n  closed, exact" in done.stdout
        and "p99\n  sim, estimate\n  not closed: under SRPT" in done.stdout
    )
    assert "not ctmc:" in done.stdout and "model.q:9:10" in done.stdout


def test_check_takes_folders_and_passes_over_libraries(spec):
    spec.with_name("shared.q").write_text("param x = 1\n")
    assert invoke("check", spec.parent).exit_code == 0
    assert invoke("check", spec, "--set", "load=2").exit_code == 1
    spec.with_name("bad.q").write_text("arrivals 1\nservice nothing\n")
    assert invoke("check", spec.parent).exit_code == 2


def test_test_passes_and_skips_unstable_points(spec):
    done = installed("test", spec.parent)
    assert done.returncode == 0 and done.stdout.endswith("2 passed, 1 skipped\n")


@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("delay == 201 ms", 1),
        ("delay == 201 ms within 1%", 0),
        ("delay == 203 ms within 2 ms", 1),
        ("delay <= 200 ms and not delay > 1 s", 0),
        ("delay > 300 ms or delay != 0.2 s", 1),
        ("delay == 200 ms within 2", 2),
        ("at(delay, load = 2) > 0", 1),
    ],
)
def test_expectations(spec, line, status):
    spec.write_text(ONE_RUN + f"expect {line}\n")
    done = invoke("test", spec)
    assert done.exit_code == status
    assert status == 0 or "model.q:7:" in done.stderr


def test_an_expectation_can_be_for_one_scenario(spec):
    spec.write_text(
        ONE_RUN
        + "scenario a { load = 0.5 }\nscenario b { load = 0.9 }\nexpect delay == 1 s for b\n"
    )
    assert invoke("test", spec).stdout.endswith("1 passed\n")


def test_an_estimates_interval_is_allowed_for(spec):
    spec.write_text(ONE_RUN + "expect delay == 200 ms\nexpect delay == 230 ms\n")
    done = invoke("test", spec, "--engine", "sim")
    assert done.stdout.endswith("1 passed, 1 failed\n") and "model.q:8:" in done.stderr


def test_new_lists_and_copies_but_does_not_overwrite(tmp_path):
    assert "powernap" in installed("new").stdout
    assert installed("new", "powernap", cwd=tmp_path).returncode == 0
    (copy := tmp_path / "powernap.q").write_text("mine")
    assert invoke("new", "powernap", tmp_path).exit_code == 2 and copy.read_text() == "mine"
    assert "did you mean `powernap`" in invoke("new", "powrnap").stderr


def test_the_api_gives_the_same(spec):
    results = qspec.load(spec).solve({"value": 0.5})
    assert [run["delay"] for run in results] == approx(
        [0.05 / (1 - load / 2) for load in (0.5, 0.9, 1.1)]
    )
    assert results.to_json() + "\n" == invoke("solve", spec, "--json", "--set", "value=0.5").stdout
    assert results.records()[0]["engine"] == "closed"
    assert (
        qspec.parse("param t = 1 s\narrivals t\nservice 0\nmetric m = t").solve({"t": math.inf})[0][
            "m"
        ]
        == math.inf
    )


def test_results_are_tables_in_jupyter_and_pandas(spec):
    spec.write_text(MODEL.replace("A sweep", "<b>A sweep"))
    results = qspec.load(spec).solve()
    assert "<td" in results._repr_html_() and "<b>" not in results._repr_html_()
    frame = results.to_pandas()
    assert list(frame["load"]) == [0.5, 0.9, 1.1] and frame["value"][1] == approx(1)


def test_the_api_takes_numpys_and_pandas_values(spec):
    import numpy as np
    import pandas as pd

    results = qspec.load(spec).solve(pd.Series({"load": 0.75}), seed=np.int64(3), arrivals=1e5)
    assert results[0]["delay"] == approx(0.4)
    assert results.to_pandas()["half_width"].dtype == float
    with pytest.raises(qspec.SpecError, match="`load` is NaN"):
        qspec.load(spec).solve({"load": math.nan})
    with pytest.raises(ValueError, match=r"such as 0\.01"):
        qspec.load(spec).solve(precision="1%")


def test_a_log_is_sent_to_fit(tmp_path):
    done = invoke("solve", tmp_path / "access.csv")
    assert done.exit_code == 2 and "qspec fit" in done.stderr


def test_compile_writes_over_no_other_spec(spec):
    (other := spec.with_name("other.q")).write_text(ONE_RUN)
    assert invoke("compile", spec, "--to", "closed", "-o", other).exit_code == 2
    assert other.read_text() == ONE_RUN
