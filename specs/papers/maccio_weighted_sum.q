# Which idle timer and threshold give the least weighted sum of delay, power and switching?
#
# Source: Maccio's slides, "Weighted Sum Cost Function". The best server switches off at once
# (α = inf) or never (α = 0), and the best k lies next to the root of a quadratic. The rates and
# weights are our choice.
#
# Both the rule for α and the quadratic are misprinted on the slide. The forms checked here follow
# from the slides' own three metrics.
model "Maccio: the best α and k for a weighted sum"

param λ       = 0.3
param μ       = 1
param γ       = 0.5
param α       = 1
param k       = 1
param r_idle  = 0.6
param r_setup = 1
param β1      = 60
param β2      = 20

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

cost   total     = mean(response) + β1 * mean(power) + β2 * rate(idle -> off)
metric always_on = at(total, α = 0)

sweep λ in 0.1 .. 0.9 step 0.1
minimize total over α in 0 .. inf, k in 1 .. 20 step 1

plot total, always_on against λ

# k_root solves γ²k² / (2λ) + γk − γ/2 − γ × restart = 0.
param ρ       = λ / μ
param restart = (1 - ρ) * λ * (β1 * r_setup + β2 * γ)
param k_root  = λ / γ * (sqrt(1 + γ * (1 + 2 * restart) / λ) - 1)
expect α == 0 or k == floor(k_root) or k == ceil(k_root)

# Switch off at once if and only if the loss is no more than the gain.
param loss = λ * (λ + k * γ) + γ^2 * k * (k - 1) / 2 + λ * γ * restart
param gain = β1 * (1 - ρ) * λ * γ * (k * γ + λ) * r_idle
expect (α == inf and loss <= gain) or (α == 0 and loss > gain)

# With α = 0 any k will do, so the thresholds next to the root must lose as well.
expect total <= at(total, α = inf, k = floor(k_root))
expect total <= at(total, α = inf, k = ceil(k_root))
