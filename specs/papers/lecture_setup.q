# What does a setup time add to the wait in an M/G/1 queue?
#
# Source: the lecture notes on the M/G/1 transform, sections 11 to 16. The wait splits into
# that of the queue without setup and an independent part in which job sizes play no role.
# The notes have no numbers: gamma sizes with mean 1 and gamma setup times are our choice.
#
# An exponential setup adds exactly its mean. A steadier one adds less, an erratic one more.
model "Transforms lecture: the decomposition with setup"

param load      = 0.5
param size_scv  = 2
param setup     = 4
param setup_scv = 1

arrivals poisson(rate = load)
service  gamma(mean = 1, scv = size_scv)
use instant_off(setup = gamma(mean = setup, scv = setup_scv))

metric empty_share = prob(jobs == 0)
metric mean_wait   = mean(wait)
metric added_wait  = mean_wait - at(mean_wait, setup = 0)

scenario steady      { setup_scv = 0.25 }
scenario exponential { setup_scv = 1 }
scenario erratic     { setup_scv = 3 }
sweep load in 0.1 .. 0.9 step 0.1

plot added_wait against load
plot empty_share against load

# Section 13: π₀.
expect empty_share == (1 - load) / (1 + load * setup)

# Section 12: the generating function of the number of jobs at one point z.
param z          = 0.6
param size_at_z  = (1 + size_scv * load * (1 - z))^(-1 / size_scv)
param setup_at_z = (1 + setup_scv * setup * load * (1 - z))^(-1 / setup_scv)
expect pgf(jobs, z) == empty_share * size_at_z * (z * setup_at_z - 1) / (z - size_at_z)

# Section 15: at one point s, the transform of the wait is a product of two factors.
param s            = 0.35
param size_at_s    = (1 + size_scv * s)^(-1 / size_scv)
param setup_at_s   = (1 + setup_scv * setup * s)^(-1 / setup_scv)
param queue_factor = (1 - load) * s / (s - load + load * size_at_s)
param setup_factor = (load - (load - s) * setup_at_s) / ((1 + load * setup) * s)
expect laplace(wait, s) == queue_factor * setup_factor

# Section 16: the mean.
expect added_wait == (2 * setup + load * setup^2 * (1 + setup_scv)) / (2 * (1 + load * setup))
