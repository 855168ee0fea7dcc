# Does the setup time still add to the delay in full if the arrivals are not Poisson?
#
# Source: Gandhi and Harchol-Balter (2013), section 5, which finds the decomposition poor for
# such arrivals, with no numbers. The gaps and sizes here are our choice. We read "poor" as
# more than 5% off, the bound that the paper reports for Poisson arrivals.
model "Gandhi and Harchol-Balter: other arrivals break the decomposition"

param λ     = 2
param gaps  = exponential(rate = λ)
param setup = 2

arrivals gaps
service  exponential(mean = 1)
servers  4
use staggered_setup(setup = exponential(mean = setup))

metric delay            = mean(response)
metric split            = setup + at(delay, setup = 0)
metric split_over_delay = split / delay

scenario smooth  { gaps = erlang(phases = 4, mean = 1 / λ) }
scenario poisson { gaps = exponential(rate = λ) }
scenario bursty  { gaps = hyperexp(mean = 1 / λ, scv = 10) }
sweep setup in [0.5, 1, 2, 5, 10]

plot split_over_delay against setup

expect delay == split for poisson
expect abs(split_over_delay - 1) > 5% for smooth
expect abs(split_over_delay - 1) > 5% for bursty
