# What is the best policy for a cost that multiplies the metrics?
#
# Source: Maccio's slides, "Our Contribution" and "Properties of Optimal Policy". The cost is a
# sum of terms, each a weight times powers of delay, power and switching rate. The slides work no
# such example, so the weights, exponents and rates are our choice.
#
# As the slides say, the best server here switches off at once (α = inf) or never (α = 0).
# Not every cost of this form behaves so: see `maccio_convex_cost`.
model "Maccio: a cost in the general product form"

param λ = 0.2
param μ = 1
param γ = 0.5
param α = 1
param k = 1

arrivals poisson(rate = λ)
service  exponential(rate = μ)
use threshold(
  k = k,
  setup = exponential(rate = γ),
  timeout = exponential(rate = α),
  busy_power = 1,
  idle_power = 0.6,
)

metric delay     = mean(response)
metric draw      = mean(power)
metric switching = rate(idle -> off)
cost   total     = delay * draw^2 + 0.5 * sqrt(delay) * switching

sweep λ in 0.1 .. 0.7 step 0.1
minimize total over α in 0 .. inf, k in 1 .. 8 step 1

plot total against λ
plot draw against λ

expect α == 0 or α == inf

# The slides' three metrics, divided through by α so that they hold at both ends.
param ρ      = λ / μ
param weight = 1 / (k * γ + λ + λ * γ / α)
expect switching == (1 - ρ) * λ * γ * weight
expect draw == ρ + (1 - ρ) * (0.6 + weight * (λ - (λ + k * γ) * 0.6))
expect delay == 1 / (μ - λ) + weight * ((λ + k * γ) / γ + k * γ * (k - 1) / (2 * λ))
