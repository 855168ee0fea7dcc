# Does the idle timer trade delay against power?
#
# Source: Lassila and Aalto (2019), Figure 4. Each curve follows the timer from 0 to inf, under LAS.
# At loads 0.1 and 0.2 a longer timer buys less delay with more power. At 0.4 and 0.6 it lowers
# both, so the server should never sleep. The turn comes at load 0.2625.
#
# The paper does not give the power in setup. We take the busy power, 200 W.
model "Lassila and Aalto, Figure 4: delay against power"

param load    = 0.2
param timeout = 10 s
param setup   = 10 s
param sizes   = exponential(mean = 1 s)

arrivals poisson(rate = load / 2 s) batch geometric(mean = 2)
service  sizes
schedule las
use delayed_off(
  timeout = timeout,
  setup = setup,
  busy_power = 200 W,
  idle_power = 120 W,
  off_power = 15 W,
)

metric delay = mean(response)
metric draw  = mean(power)

scenario exponential { sizes = exponential(mean = 1 s) }
scenario pareto      { sizes = lomax(shape = 2.5, mean = 1 s) }
sweep load    in [0.1, 0.2, 0.4, 0.6]
sweep timeout in [0 s, 3 s, 10 s, 30 s, inf]

plot delay against draw

# Equation (20) with k = 1. With a constant timer, 1 + λb × E[total idle time] is exp(λb × timeout).
param λb      = load / 2 s
param penalty = (setup + λb * setup^2 / 2) / (λb * setup + exp(λb * timeout))
expect delay == 2 s / (1 - load) + penalty for exponential

# The paper's text gives no values. These are its statements in section 4.2.
expect delay < at(delay, sizes = exponential(mean = 1 s)) for pareto
expect draw == at(draw, sizes = exponential(mean = 1 s)) for pareto
expect timeout == inf or delay > at(delay, timeout = inf)
expect timeout == inf or load > 0.2 or draw < at(draw, timeout = inf)
expect timeout == inf or load < 0.4 or draw > at(draw, timeout = inf)

# At the turn, sleep saves as much as the setup wastes: 105 W / λb = 80 W × 10 s.
expect at(draw, load = 0.2625) == 0.2625 * 200 W + 0.7375 * 120 W
