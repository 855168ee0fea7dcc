"""Random machines with times that are not phase-type, which only the simulator can check."""

import random

import pytest

from tests.support import figures

TIMES = [
    "{}",
    "uniform(low = 0, high = 2 * {})",
    "lognormal(mean = {}, scv = 0.5)",
    "exponential(mean = {})",
]
SIZES = [
    *TIMES,
    "discrete(values = [{0} / 2, 3 * {0}], probs = [0.8, 0.2])",
    "gamma(mean = {}, scv = 1.7)",
]
BATCHES = {
    "": 1,
    "batch 2": 2,
    "batch geometric(mean = 2)": 2,
    "batch discrete(values = [0, 1, 4], probs = [0.25, 0.5, 0.25])": 1.5,
}


def random_model(rng):
    def time():
        return rng.choice(TIMES).format(round(rng.uniform(0.3, 4), 1))

    def some():
        return f"{rng.choice(['jobs', 'queue', 'batches'])} >= {rng.randint(1, 4)}"

    batch = rng.choice(["", "", *BATCHES])
    waking = [
        f"off -> setup when {some()}",
        f"off -> setup when {some()}\noff -> setup after {time()} while jobs > 0",
        f"off -> look after {time()}\nlook -> setup when jobs >= {rng.randint(1, 3)}\nlook -> off after 0",
        f"off -> look after exponential(mean = 3)\noff -> setup when {some()}\nlook -> off after {time()}",
    ]
    resting = [
        f"idle -> busy when queue > 0\nidle -> off after {time()}",
        f"idle -> off after {time()}",
        f"idle -> busy when {some()}\nidle -> off after {time()}\nidle -> setup after exponential(mean = 6)",
    ]
    return f"""
arrivals poisson(rate = {rng.uniform(0.2, 0.7) / BATCHES[batch]:.3f}) {batch}
service {rng.choice(SIZES).format(1)}
schedule {rng.choice(["fcfs", "fcfs", "lcfs", "las", "ps", "srpt"])}
state busy serves power 9
state idle power 5
state off power 1
state look power 2
state setup power 7
busy -> idle when empty
{rng.choice(resting)}
{rng.choice(waking)}
setup -> busy after {time()}
metric delay = mean(response)
metric queued = mean(wait)
metric small = mean(response given size <= 1)
metric backlog = mean(queue)
metric draw = mean(power)
metric starts = rate(setup -> busy)
metric stretch = mean(busy_period)
metric nobody = prob(jobs == 0)
metric few = prob(jobs == 2 and count(busy) == 0)
metric late = prob(response > 4)
metric p90 = quantile(wait, 90%)
metric spread = var(response)
"""


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60))
def test_closed_forms_lie_in_the_simulated_intervals(seed):
    model = random_model(random.Random(seed))
    exact = {
        name: f.value for name, f in figures(model, engine="closed").items() if f.value is not None
    }
    estimates = figures(model, engine="sim", arrivals=600_000, workers=1)
    assert len(exact) >= 7
    for name, value in exact.items():
        assert abs(estimates[name].value - value) <= 2.5 * estimates[name].half_width + 1e-9, name
