# Which of the results outlive the exponential assumptions?
#
# Source: Maccio's slides, "Work-Cycle Analysis" and "Generalizing Distributional Assumptions".
# Power and switching depend on job sizes and setup times through their means alone, so those
# curves coincide. The mean number of jobs depends on the variances too. The numbers are our choice.
#
# Two corrections. The slides' Γ has the variance of the setup time where it needs the second
# moment. And the shape of an idle timer that restarts with each idle period does matter.
model "Maccio: general job sizes and setup times"

param λ         = 0.5
param μ         = 1
param γ         = 0.25
param α         = 0.5
param k         = 3
param r_idle    = 0.6
param r_setup   = 0.9
param size_scv  = 1
param setup_scv = 1
param timer     = exponential(rate = α)

arrivals poisson(rate = λ)
service  gamma(mean = 1 / μ, scv = size_scv)
use threshold(
  k = k,
  setup = gamma(mean = 1 / γ, scv = setup_scv),
  timeout = timer,
  busy_power = 1,
  idle_power = r_idle,
  setup_power = r_setup,
)

metric population = mean(jobs)
metric draw       = mean(power)
metric switching  = rate(idle -> off)

scenario steady      { size_scv = 0.1, setup_scv = 0.1 }
scenario exponential { size_scv = 1, setup_scv = 1 }
scenario erratic     { size_scv = 4, setup_scv = 2.5 }
sweep k in 1 .. 6 step 1

plot population against k
plot draw against k

param ρ = λ / μ
param d = k * α * γ + α * λ + λ * γ

expect switching == (1 - ρ) * α * λ * γ / d
expect draw == ρ + (1 - ρ) * r_idle + (1 - ρ) * α / d * (λ * r_setup - (λ + k * γ) * r_idle)

# E[N] as on the slide, but with the second moment of the setup time in Γ.
param expiry  = α / (α + λ)
param backlog = ((k - 1) * γ + λ) / γ
param Γ       = (k - 1)^2 + (2 * k - 1) * λ / γ + λ^2 * (1 + setup_scv) / γ^2
param mg1     = ρ + ρ^2 * (1 + size_scv) / (2 * (1 - ρ))
param extra   = expiry * (ρ * backlog + Γ / 2)
expect population == mg1 + extra + α * γ * backlog / d * (1 / 2 - ρ - extra)

# A constant timer acts as the exponential one that is as likely to expire before an arrival.
expect at(draw, timer = log(1 + λ / α) / λ) == draw
expect at(switching, timer = 1 / α) < switching
