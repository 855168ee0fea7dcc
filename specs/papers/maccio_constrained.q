# What is the least power that keeps the mean delay within a bound?
#
# Source: Maccio's slides, "Constrained Optimization", with k = 1. Under a bound, the best rate α of
# the idle timer lies between 0 and inf: it is the one that just meets the bound. The numbers are
# our choice, and make switching off save energy, which the slide's formula takes for granted.
model "Maccio: the least power under a bound on delay"

param λ     = 0.1
param μ     = 1.1
param γ     = 0.25
param α     = 0
param bound = 3  # from 1 / (μ − λ) = 1, always on, to 1 + 1 / γ = 5, off at once

arrivals poisson(rate = λ)
service  exponential(rate = μ)
use delayed_off(
  timeout = exponential(rate = α),
  setup = exponential(rate = γ),
  busy_power = 1,
  idle_power = 0.6,
)

cost   draw  = mean(power)
metric delay = mean(response)

sweep bound in 1.5 .. 4.5 step 0.5
minimize draw over α in 0 .. inf subject to delay <= bound

plot α against bound
plot draw against bound

param slack = bound - 1 / (μ - λ)
expect α == λ * γ^2 / (λ + γ) * slack / (1 - γ * slack)
expect delay == bound
