# Does the setup time still add to the delay in full if it is not exponential?
#
# Source: Gandhi and Harchol-Balter (2013), section 5. For one server with a constant setup time,
# the paper finds the setup time plus the M/M/1 delay up to 90% off, and worse the longer the
# setup. It gives no parameters. At our load of 0.5 the error passes 90% near a setup of 75 job
# sizes and tends to 100%, since a job that arrives during a long setup waits for half of it.
model "Gandhi and Harchol-Balter: a constant setup breaks the decomposition"

param load       = 0.5
param setup      = 10
param setup_time = setup

arrivals poisson(rate = load)
service  exponential(mean = 1)
use staggered_setup(setup = setup_time)

metric delay = mean(response)
metric split = setup + at(delay, setup = 0)
metric error = split / delay - 1

sweep setup in [0.1, 0.3, 1, 3, 10, 30, 75, 300]

plot delay, split against setup
plot error against setup

# The true delay, by Welch's formula.
expect delay == 1 / (1 - load) + (2 * setup + load * setup^2) / (2 * (1 + load * setup))

expect at(error, setup = 75) == 0.9 within 0.005
expect at(error, setup = 2 * setup) > error

# For the mean, it is enough that the setup time has the variance of an exponential one.
expect at(delay, setup_time = lognormal(mean = setup, scv = 1)) == split
