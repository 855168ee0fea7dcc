# For which job sizes does staggered setup add exactly one setup time to every response?
#
# Source: Gandhi and Harchol-Balter (2013), equation (2) and Theorem 1. A share p of the jobs
# has size 0 and the rest are exponential, so p = 0 is the M/M/k queue. The theorem is about
# whole distributions, and is checked here on the mean, the variance and the transform.
# The numbers are our choice.
model "Gandhi and Harchol-Balter, Theorem 1: the exact decomposition"

param k     = 4
param load  = 0.6
param setup = 3
param p     = 0.5

arrivals poisson(rate = load * k)
service  mixture(probs = [p, 1 - p], parts = [0, exponential(mean = 1 / (1 - p))])
servers  k
use staggered_setup(setup = exponential(mean = setup))

metric delay               = mean(response)
metric delay_without_setup = at(delay, setup = 0)
metric added_mean          = delay - delay_without_setup
metric added_variance      = var(response) - at(var(response), setup = 0)

sweep p    in [0, 0.5, 0.9]
sweep load in 0.2 .. 0.8 step 0.2

plot delay, delay_without_setup against load

expect added_mean == setup
expect added_variance == setup^2
expect laplace(response, 0.4) == at(laplace(response, 0.4), setup = 0) / (1 + 0.4 * setup)

# Section 2: the variability of the job size.
expect var(size) == 1 + 2 * p / (1 - p)
