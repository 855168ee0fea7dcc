# When does switching off not even save energy?
#
# Source: Maccio's slides, "Generalizing Distributional Assumptions". If the idle power is below
# λ / (kγ + λ) of the setup power, the setups use more than the idling that they replace. Delay
# and switching only get worse too, so the server should stay on whatever the cost function.
#
# The numbers and distributions are our choice. `saving` is what switching off at once saves,
# as a share of busy power. It crosses 0 at r_idle = 0.8, 0.5 and 0.2 for k = 1, 4 and 16.
model "Maccio: when never to switch off"

param λ       = 0.4
param γ       = 0.1
param k       = 4
param r_idle  = 0.65
param r_setup = 1
param timeout = 0

arrivals poisson(rate = λ)
service  lognormal(mean = 1, scv = 2)
use threshold(
  k = k,
  setup = 1 / γ,
  timeout = timeout,
  busy_power = 1,
  idle_power = r_idle,
  setup_power = r_setup,
)

metric saving = at(mean(power), timeout = inf) - mean(power)

sweep k      in [1, 4, 16]
sweep r_idle in 0.05 .. 0.95 step 0.1

plot saving against r_idle

param break_even = λ / (k * γ + λ) * r_setup
expect (saving < 0 and r_idle < break_even) or (saving > 0 and r_idle > break_even)
expect at(saving, r_idle = break_even) == 0 within 1e-9

# Below that point no timer in between helps either.
expect r_idle > break_even or at(saving, timeout = 3) < 0
