# Is a finite idle timer ever the best?
#
# Source: Lassila and Aalto (2019), Corollary 1: for the sum of delay and power (ERWS) and for
# their product (ERP), the best timer under LAS is 0 or inf. The search here covers all the
# constant timers in between, and always ends at one of the two.
#
# The numbers are those of section 4, with Pareto sizes and 200 W in setup. With its 10 s setup
# the product never favours sleep, so the third scenario takes the 1 s that the paper suggests.
model "Lassila and Aalto, Corollary 1: the best timer is 0 or inf"

param load           = 0.2
param timeout        = 10 s
param setup          = 10 s
param sum_weight     = 1
param product_weight = 0

arrivals poisson(rate = load / 2 s) batch geometric(mean = 2)
service  lomax(shape = 2.5, mean = 1 s)
schedule las
use delayed_off(
  timeout = timeout,
  setup = setup,
  busy_power = 200 W,
  idle_power = 120 W,
  off_power = 15 W,
)

metric erws      = mean(response) / 1 s + mean(power) / 1 W
metric erp       = mean(response) * mean(power)
metric objective = sum_weight * erws + product_weight * erp / 1 J

scenario by_sum                 { sum_weight = 1, product_weight = 0 }
scenario by_product             { sum_weight = 0, product_weight = 1 }
scenario by_product_quick_setup { sum_weight = 0, product_weight = 1, setup = 1 s }
sweep load in [0.1, 0.2, 0.4, 0.6]
minimize objective over timeout in 0 .. inf

plot objective against load

expect timeout == 0 or timeout == inf

# Which of the two it is, from section 4.2.
expect (load <= 0.2 and timeout == 0) or (load > 0.2 and timeout == inf) for by_sum
expect timeout == inf for by_product
expect load > 0.1 or timeout == 0 for by_product_quick_setup
