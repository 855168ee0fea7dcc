# Up to what load does it pay to sleep at once?
#
# Source: Lassila and Aalto (2019), Figure 3. Each curve is the cost of sleeping at once over that
# of never sleeping, under LAS. By the sum of delay and power (ERWS), sleeping pays up to a load
# of about 0.2. By their product (ERP) it never does, as the setup takes ten mean job sizes.
#
# The paper does not give the power in setup. We take the busy power, 200 W.
model "Lassila and Aalto, Figure 3: sleep at once, or never"

param load    = 0.2
param timeout = 0 s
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

metric erws          = mean(response) / 1 s + mean(power) / 1 W
metric erp           = mean(response) * mean(power)
metric relative_erws = erws / at(erws, timeout = inf)
metric relative_erp  = erp / at(erp, timeout = inf)

scenario exponential { sizes = exponential(mean = 1 s) }
scenario hyperexp    { sizes = hyperexp(probs = [8 / 9, 1 / 9], rates = [2/s, 0.2/s]) }
scenario pareto      { sizes = lomax(shape = 2.5, mean = 1 s) }
sweep load in 0.05 .. 0.9 step 0.05

plot relative_erws against load
plot relative_erp against load

# The paper's text gives no values. These are its statements in section 4.2, with "roughly 0.2" read
# as between 0.2 and 0.25, and curves that cannot be told apart as within 1%.
expect load > 0.21 or relative_erws < 1
expect load < 0.24 or relative_erws > 1
expect at(
  relative_erws,
  sizes = lomax(shape = 2.5, mean = 1 s),
) == relative_erws within 1% for hyperexp
expect relative_erp > 1
expect at(relative_erp, setup = 1 s, load = 0.1) < 1

# Equation (20), and the power from the mean lengths of sleep and setup.
param λb    = load / 2 s
param delay = 2 s / (1 - load) + (setup + λb * setup^2 / 2) / (1 + λb * setup)
param draw  = load * 200 W + (1 - load) * (15 W + λb * setup * 200 W) / (1 + λb * setup)
expect erp == delay * draw for exponential
