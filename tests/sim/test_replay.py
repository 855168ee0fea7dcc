"""`trace` and `samples` in the simulator."""

import numpy as np
import pytest

import qspec

METRICS = "metric delay = mean(response)\nmetric p90 = quantile(response, 90%)\n"
TIMES = 'arrivals trace("log.csv", column = "t", unit = s)\n'
SIZES = '("log.csv", column = "size", unit = s)\n'


@pytest.fixture
def log(tmp_path):
    rng = np.random.default_rng(3)
    times, sizes = (
        np.cumsum(rng.exponential(2, 20_000)).round(3),
        rng.exponential(1, 20_000).round(3),
    )
    rows = "".join(f"{t},{size}\n" for t, size in zip(times, sizes, strict=True))
    (tmp_path / "log.csv").write_text("t,size\n" + rows)

    def solve(text, **settings):
        return qspec.parse(text, str(tmp_path / "m.q")).solve(**settings)[0].metrics

    return times, sizes, solve


def test_a_replay_follows_lindleys_recursion(log):
    times, sizes, solve = log
    free, responses = 0, []
    for time, size in zip(times, sizes, strict=True):
        free = max(free, time) + size
        responses.append(free - time)
    found = solve(f"{TIMES}service trace{SIZES}{METRICS}")
    assert found["delay"].value == pytest.approx(np.mean(responses), rel=1e-9)
    assert found["p90"].value == pytest.approx(np.quantile(responses, 0.9, method="inverted_cdf"))
    assert "replay" in found["delay"].note and found["delay"].kind == "estimate"


def test_more_work_does_not_narrow_a_replay(log):
    text = f"{TIMES}service exponential(mean = 1 s)\n{METRICS}"
    rough, fine = (log[2](text, precision=p)["delay"] for p in (0.1, 0.0001))
    assert rough == fine and fine.half_width > 0.01 * fine.value and not fine.diagnostics


def test_an_overloaded_replay_has_figures(log):
    assert log[2](f"{TIMES}service 3 s\n{METRICS}")["delay"].value == pytest.approx(1e4, rel=0.05)


def test_jobs_that_the_log_leaves_waiting_are_reported(log):
    machine = "state on serves\nstate off\non -> off when empty\noff -> on when jobs >= 3\n"
    delay = log[2](f"{TIMES}service 0 s\n{machine}{METRICS}")["delay"]
    assert "2 jobs" in delay.diagnostics[0].message


def test_samples_are_drawn_at_random(log):
    _, sizes, solve = log
    text = f"arrivals poisson(rate = 0.5/s)\nservice samples{SIZES}{METRICS}"
    delay = solve(text, engine="sim")["delay"]
    wanted = sizes.mean() + 0.25 * np.mean(sizes**2) / (1 - 0.5 * sizes.mean())
    assert abs(delay.value - wanted) < 2 * delay.half_width and not delay.note
