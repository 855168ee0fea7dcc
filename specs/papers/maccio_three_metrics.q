# What do the idle timer and the threshold do to delay, power and switching?
#
# Source: Maccio's slides, "Steady-State Distribution" and "The Three Metrics". An idle server
# switches off at rate α, waits for k jobs, and then starts at rate γ. All times are
# exponential. The slides give formulas only, so the numbers are our choice. Busy power is 1.
model "Maccio: the three metrics of a server that switches off"

param λ       = 0.5
param μ       = 2
param γ       = 0.4
param α       = 1
param k       = 3
param r_idle  = 0.6
param r_setup = 0.9

arrivals poisson(rate = λ)
service  exponential(rate = μ)
use threshold(
  k = k,
  setup = exponential(rate = γ),
  timeout = exponential(rate = α),
  busy_power = 1,
  idle_power = r_idle,
  setup_power = r_setup,
)

metric delay     = mean(response)
metric draw      = mean(power)
metric switching = rate(idle -> off)

sweep α in [0.03, 0.2, 1, 10]
sweep k in 1 .. 6 step 1

plot delay against k
plot draw against k
plot switching against k

param ρ = λ / μ
param d = k * α * γ + α * λ + λ * γ

expect switching == (1 - ρ) * α * λ * γ / d
expect draw == ρ + (1 - ρ) * r_idle + (1 - ρ) * α / d * (λ * r_setup - (λ + k * γ) * r_idle)
expect delay == 1 / (μ - λ) + α * (λ + k * γ) / (γ * d) + k * α * γ * (k - 1) / (2 * λ * d)

# The steady-state distribution, at k − 1 jobs and at k + 2.
param π00        = (1 - ρ) * α * γ / d
param on_below   = λ / α * ρ^(k - 1) + λ / (μ - λ) * (1 - ρ^(k - 1))
param off_above  = (λ / (λ + γ))^3
param from_setup = ((λ + γ) * off_above - γ / (1 - ρ) * ρ^3) / (μ - λ - γ)
param on_above   = (λ / α - λ / (μ - λ)) * ρ^(k + 2) + from_setup

expect prob(jobs == k - 1 and count(off) == 1) == π00
expect prob(jobs == k - 1 and count(off) == 0) == π00 * on_below
expect prob(jobs == k + 2 and count(setup) == 1) == π00 * off_above
expect prob(jobs == k + 2 and count(busy) == 1) == π00 * on_above
