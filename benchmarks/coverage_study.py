"""How often the simulator's 95% intervals hold the exact value, under its own stopping rule.

At ±1% it takes over an hour on two cores; `--precision 0.03` is much quicker.
Exits 1 if any model's intervals cover in fewer than 92% of all cases.
"""

import argparse
import sys
from concurrent.futures import ThreadPoolExecutor

import qspec

METRICS = """
metric delay = mean(response)
metric p90 = quantile(response, 90%)
metric slow = prob(wait > 5)
metric idle_cost = mean(response) * prob(jobs == 0)
"""
MODELS = {
    "M/M/1": """
arrivals poisson(rate = 0.9)
service exponential(mean = 1)
""",
    "bursty arrivals": """
arrivals mmpp(rates = [0.3, 1.5], generator = [[-0.2, 0.2], [0.2, -0.2]])
service exponential(mean = 1)
""",
    "slow setup": """
arrivals poisson(rate = 0.9)
service exponential(mean = 1)
state busy serves
state off
state setup
busy -> off when empty
off -> setup when queue > 0
setup -> busy after exponential(mean = 50)
""",
}
TARGET = 0.92


def study(name: str, options: argparse.Namespace) -> float:
    spec = qspec.parse(MODELS[name] + METRICS)
    exact = spec.solve()[0].metrics
    assert all(figure.kind == "exact" for figure in exact.values())
    length = {"precision": options.precision, "arrivals": options.arrivals}

    def simulate(seed: int) -> dict[str, qspec.Figure]:
        return spec.solve(engine="sim", seed=seed, workers=1, **length)[0].metrics

    with ThreadPoolExecutor(options.workers) as threads:
        runs = list(threads.map(simulate, range(options.seeds)))
    shares = []
    for metric, truth in exact.items():
        figures = [run[metric] for run in runs]
        given = [figure for figure in figures if figure.value is not None]
        shares.append(sum(abs(f.value - truth.value) <= f.half_width for f in given) / len(runs))
        width = sum(f.half_width for f in given) / len(given) / truth.value
        bias = sum(f.value for f in given) / len(given) / truth.value - 1
        cells = name, metric, f"{shares[-1]:.1%}", f"{width:.2%}", f"{bias:+.2%}"
        print("|", " | ".join(cells), "|", flush=True)
    return sum(shares) / len(shares)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--precision", type=float, default=0.01)
    parser.add_argument("--arrivals", type=int, help="a fixed length, instead of a precision")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    length = f"{options.arrivals:,} arrivals" if options.arrivals else f"±{options.precision:.0%}"
    print(f"qspec {qspec.__version__}, {options.seeds} seeds, {length}, load 0.9\n")
    print("| Model | Metric | Covered | Mean half-width | Mean error |\n|---|---|--:|--:|--:|")
    return int(min(study(name, options) for name in options.models) < TARGET)


if __name__ == "__main__":
    sys.exit(main())
