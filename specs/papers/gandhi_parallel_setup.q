# Does the setup time still add to the delay in full if several servers may be in setup at once?
#
# Source: Gandhi and Harchol-Balter (2013), section 5, which finds the decomposition poor even
# for M/M/2, with no numbers. Ours show why: two setups that race end sooner than one, so the
# setup time plus the M/M/2 delay is too high. We read "poor" as more than 10% off.
model "Gandhi and Harchol-Balter: parallel setup breaks the decomposition"

param load    = 0.5
param setup   = 10
param at_once = 1

arrivals poisson(rate = 2 * load)
service  exponential(mean = 1)
servers  2
use staggered_setup(setup = exponential(mean = setup), at_once = at_once)

metric delay            = mean(response)
metric split            = setup + 1 / (1 - load^2)  # the second term is the M/M/2 delay
metric split_over_delay = split / delay

scenario staggered { at_once = 1 }
scenario parallel  { at_once = 2 }
sweep setup in [1, 2, 5, 10, 20, 50, 100]

plot split_over_delay against setup
plot delay against setup

expect delay == split for staggered
expect split_over_delay > 1.1 for parallel
