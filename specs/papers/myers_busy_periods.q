# How long does a server go without a break, and how much does a setup add?
#
# Source: Myers, CS 547 Lecture 19, "Busy Periods". A busy period that opens with w of work
# lasts w / (1 − load) on average, whatever the distributions. With a setup, w is the setup
# time plus one job. The distributions here are our choice; time is in mean job sizes.
model "Myers: busy periods with and without setup"

param load  = 0.5
param setup = 2

arrivals poisson(rate = load)
service  lognormal(mean = 1, scv = 3)
use instant_off(setup = gamma(mean = setup, scv = 0.5))

metric period   = mean(busy_period)
metric share_on = mean(count(busy)) + mean(count(setup))

sweep setup in [0, 2, 5]
sweep load  in 0.1 .. 0.9 step 0.1

plot period against load
plot share_on against load

expect period == (1 + setup) / (1 - load)

# The lecture finds the share of time switched on twice: from the cycle, and by Little's law.
expect share_on == period / (period + 1 / load)
expect share_on == (load * setup + load) / (1 + load * setup)
