"""`minimize` and `maximize`, against optima known by calculus or by trying every candidate."""

import json
import math
import random

import pytest
from pytest import approx

import qspec
from tests.support import solve

MM1 = "arrivals poisson(rate = 0.5)\nservice exponential(mean = 1)\nmetric one = mean(jobs)\n"


def best(goal, params="x", model=MM1, **settings):
    return solve(
        model + "".join(f"param {name} = 1\n" for name in params.split()) + goal, **settings
    )[0]


def test_the_best_speed_by_calculus_where_part_of_the_range_is_unstable():
    model = "arrivals poisson(rate = 4)\nservice exponential(rate = x)\n"
    run = best("minimize 9 * mean(jobs) + x over x in 0 .. inf", model=model)
    assert run["x"] == approx(4 + math.sqrt(36), rel=1e-6)
    assert run.optimum.baseline.value is None and run.optimum.gain is None


def test_the_global_one_of_several_minima():
    run = best(
        "minimize one * min((x - 1)^2 + 1, 30 * (x - 7.3)^2 + 0.5, (x - 4)^2 + 0.8) over x in 0 .. 10"
    )
    assert run["x"] == approx(7.3, rel=1e-6)
    assert run.optimum.gain == approx(0.5)


def test_two_continuous_params_on_the_edge_of_a_constraint():
    run = best(
        "maximize one * x * y over x in 0 .. 10, y in 0 .. inf subject to x + 4 * y <= 8 and x <= 9",
        "x y",
    )
    assert (run["x"], run["y"]) == approx((4, 1), rel=1e-5)
    assert [(c.holds, c.binds) for c in run.optimum.constraints] == [(True, True), (True, False)]


def test_four_continuous_params():
    goal = "minimize one * ((a - 2)^2 + (b - a)^2 + 10 * (c - b - 1)^2 + d) over a in 0 .. 5, b in 0 .. 5, c in 0 .. 5, d in 0 .. 5"
    assert list(best(goal, "a b c d").params.values()) == approx([2, 2, 3, 0], abs=1e-4)


@pytest.mark.parametrize(
    ("constraint", "x"),
    [
        ("x >= 3.001 and x <= 3.002", 3.001),
        ("x^2 == 2", math.sqrt(2)),
        ("x > 8 or not x < 5", 5),
        ("2 <= x <= 3", 2),
    ],
)
def test_narrow_and_odd_constraints(constraint, x):
    assert best(f"minimize one * x over x in 0 .. 10 subject to {constraint}")["x"] == approx(
        x, rel=1e-6
    )


def test_a_long_stepped_range_is_not_walked():
    model = "arrivals poisson(rate = 900)\nservice exponential(mean = 1)\nservers x\n"
    run = best(
        "minimize x over x in 1 .. 20000 step 1 subject to prob(wait > 0) <= 1%",
        model=model + "metric p = prob(wait > 0)\n",
    )
    below = solve(model + "param x = 1\nmetric p = prob(wait > 0)", {"x": run["x"] - 1})[0]
    assert run["p"] <= 0.01 < below["p"]
    assert run.optimum.candidates < 500


def test_listed_disciplines_and_distributions():
    model = "param order = fcfs\nparam law = 1\narrivals poisson(rate = 0.7)\nservice law\nschedule order\nmetric t = mean(response)\n"
    run = solve(
        model + "maximize t over order in [srpt, fcfs, ps], law in [1, hyperexp(mean = 1, scv = 9)]"
    )[0]
    assert run.params == {"order": "fcfs", "law": "hyperexp(mean = 1, scv = 9)"}


@pytest.mark.parametrize("seed", range(6))
def test_no_point_of_a_fine_grid_is_better(seed):
    rng = random.Random(seed)
    model = f"""
        param timeout = 1
        param k = 1
        arrivals poisson(rate = {rng.uniform(0.02, 0.4)})
        service gamma(mean = 1, scv = 2)
        use threshold(k = k, setup = {rng.uniform(1, 6)}, timeout = timeout, busy_power = 1, idle_power = 0.8)
        metric delay = mean(response)
        cost bill = {rng.uniform(20, 200)} * mean(power) + delay
    """
    bound = rng.uniform(3, 9)
    run = solve(
        model
        + f"minimize bill over timeout in 0 .. inf, k in 1 .. 5 step 1 subject to delay <= {bound}"
    )[0]
    timeouts = [0, *(1.3**n / 10 for n in range(30)), math.inf]
    grid = solve(model + f"sweep timeout in {timeouts}\n        sweep k in 1 .. 5 step 1")
    assert run["delay"] <= bound
    assert run["bill"] <= min(r["bill"] for r in grid if r["delay"] <= bound) * (1 + 1e-9)


def test_a_range_from_0_to_inf_takes_its_unit_from_its_use():
    model = """
        param timeout = inf
        arrivals poisson(rate = 1/min)
        service 1 s
        use delayed_off(timeout = timeout, setup = 10 s, idle_power = 50 W)
        minimize mean(power) over timeout in 0 .. inf subject to prob(seen(count(off)) == 1) <= 5%
        metric cold = prob(seen(count(off)) == 1)
    """
    run = solve(model)[0]
    assert run.units["timeout"] == "s" and 100 < run["timeout"] < 300
    assert run["cold"] == approx(0.05)


def test_infeasible_gives_the_closest_point():
    results = solve(
        MM1 + "param x = 1\nminimize x over x in 0 .. 10 subject to (x - 4)^2 + one <= 0.5"
    )
    run = json.loads(results.to_json())["runs"][0]
    assert run["params"]["x"] == approx(4, rel=1e-5)
    assert not run["optimum"]["feasible"] and not results.ok
    assert "infeasible" in run["metrics"]["one"]["reason"]


def test_infeasible_points_of_a_sweep_are_warnings():
    results = solve(
        MM1
        + "param x = 1\nparam least = 1\nsweep least in [2, 20]\nminimize x over x in 0 .. 10 subject to x >= least"
    )
    assert results.ok and [run.optimum.feasible for run in results] == [True, False]
    assert [message.severity for message in results.messages] == ["warning"]


def test_set_fixes_a_chosen_param():
    goal = "param x = 1\nparam y = 1\nminimize (x - 2)^2 + (y - x)^2 over x in 0 .. 9, y in 0 .. 9"
    assert solve(MM1 + goal, {"x": 5})[0].params == {"x": 5, "y": approx(5, rel=1e-6)}
    assert solve(MM1 + goal, {"x": 5, "y": 1})[0].optimum.objective.value == 25


def test_a_range_of_values_that_cannot_stand_is_an_error():
    with pytest.raises(qspec.SpecError, match="whole number"):
        best("servers x\nminimize one + x over x in 1 .. 9")


def test_the_model_of_the_manuals_first_page():
    model = """
        param traffic = 3/min
        param keep_alive = 60 s
        arrivals poisson(rate = traffic)
        service lognormal(mean = 1.2 s, scv = 0.5)
        use delayed_off(timeout = keep_alive, setup = 30 s, busy_power = 400 W, idle_power = 90 W)
        metric p99 = quantile(response, 99%)
        cost bill = mean(power) * 0.25 EUR/kWh * 30 day
        minimize bill over keep_alive in 0 .. 1 h subject to p99 <= 10 s
    """
    rare, frequent = (solve(model, {"traffic": rate})[0] for rate in ("6/h", "3/min"))
    assert rare["p99"] == approx(10, rel=1e-4) and rare.optimum.constraints[0].binds
    assert frequent["keep_alive"] == 3600


@pytest.mark.slow
def test_on_simulation_it_finds_what_the_chain_does():
    model = """
        param warm = 0
        param timeout = 1
        arrivals poisson(rate = 2)
        service exponential(mean = 1)
        servers 6
        use warm_pool(warm = warm, timeout = exponential(mean = timeout), setup = exponential(mean = 4), busy_power = 2, idle_power = 1.5, setup_power = 0.5)
        metric delay = mean(response)
        cost draw = mean(power)
        minimize draw over warm in 0 .. 6 step 1, timeout in 0 .. 20 subject to delay <= 1.3
    """
    exact, simulated = (solve(model, engine=engine)[0] for engine in ("ctmc", "sim"))
    truth = solve(model, simulated.params, engine="ctmc")[0]
    assert truth["delay"] <= 1.3 * 1.005 and truth["draw"] <= exact["draw"] * 1.015
    assert simulated.metrics["draw"].kind == "estimate" and simulated.optimum.constraints[0].binds


@pytest.mark.slow
def test_a_ranking_within_the_noise_is_told():
    model = "param order = fcfs\narrivals poisson(rate = 0.5)\nservice exponential(mean = 1)\nschedule order\nmetric t = mean(response)\n"
    results = solve(
        model + "minimize t over order in [fcfs, ps, lcfs]", engine="sim", arrivals=300_000
    )
    assert any("ranking is within the noise" in message.message for message in results.messages)


def test_the_fewest_servers_are_enough_to_be_stable():
    model = MM1.replace("0.5", "3.5") + "servers x\n"
    assert best("minimize x over x in 1 .. 10 step 1", model=model)["x"] == 4
