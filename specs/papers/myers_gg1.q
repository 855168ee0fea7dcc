# How good is the two-moment formula for the G/G/1 queue?
#
# Source: Myers, CS 547 Lecture 19, "Approximating a G/G/1 Queue". The formula puts the
# variability of the gaps between arrivals into the M/G/1 delay. The lecture has no figures
# for it, so the gaps and sizes here are our choice, and the true delay is simulated.
#
# The formula is exact for Poisson arrivals. Otherwise it is at its best under heavy load.
model "Myers: the G/G/1 approximation against simulation"

param load     = 0.6
param gap_scv  = 1
param size_scv = 0.5
param gaps     = gamma(mean = 1 / load, scv = gap_scv)

arrivals gaps
service  gamma(mean = 1, scv = size_scv)

metric delay              = mean(response)
metric formula            = 1 + load * (gap_scv + size_scv) / (2 * (1 - load))
metric formula_over_delay = formula / delay

scenario smooth  { gap_scv = 0.4 }
scenario poisson { gap_scv = 1 }
scenario bursty  { gap_scv = 2.5 }
sweep load in [0.2, 0.4, 0.6, 0.8]

plot delay, formula against load
plot formula_over_delay against load

expect delay == formula for poisson

# Where only two moments of the gaps are known, qspec answers with this same formula.
expect at(delay, gaps = moments(mean = 1 / load, scv = gap_scv)) == formula

# The lecture promises no accuracy. Kingman's bound holds for every G/G/1 queue.
expect delay <= 1 + (gap_scv / load + size_scv * load) / (2 * (1 - load))
