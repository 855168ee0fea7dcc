# The model of Lassila and Aalto, at 1,000 loads.
param load = 0.5
arrivals poisson(rate = load / 2) batch geometric(mean = 2)
service lomax(shape = 2.5, mean = 1)
schedule las
use delayed_off(timeout = 3, setup = 10, busy_power = 200, idle_power = 120, off_power = 15)
metric delay = mean(response)
metric draw = mean(power)
sweep load in 0.0009 .. 0.9 step 0.0009
