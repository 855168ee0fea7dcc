# Is it always best to switch off at once or never?
#
# Source: Maccio's slides, "Our Contribution" and "Properties of Optimal Policy", which say so after
# setting out costs with any exponents. It fails for some of those costs. As α goes from 0 to inf,
# delay and power move along a straight line, so a cost that is convex in them can be least part
# of the way along. Here the delay is squared, and at low load the best α is finite.
# The numbers are our choice.
model "Maccio: a cost whose best timer is finite"

param λ = 0.1
param μ = 1
param γ = 0.5
param α = 0
param k = 1
param β = 20

arrivals poisson(rate = λ)
service  exponential(rate = μ)
use threshold(
  k = k,
  setup = exponential(rate = γ),
  timeout = exponential(rate = α),
  busy_power = 1,
  idle_power = 0.6,
)

metric delay = mean(response)
metric draw  = mean(power)
cost   total = delay^2 + β * draw

sweep λ in [0.05, 0.1, 0.15]
minimize total over α in 0 .. inf, k in 1 .. 4 step 1

plot α against λ

expect α > 0 and α < inf and k == 1

# By the slides' three metrics with k = 1, switching off at once adds 1 / γ to the delay and takes
# `saving` off the power. The cost is least where its slope along that line is 0.
param saving = (1 - λ / μ) * (0.6 - λ / (λ + γ))
expect delay == β * saving * γ / 2
