# How much does the wait in an M/G/1 queue vary?
#
# Source: the lecture notes on the M/G/1 transform, sections 5 to 10. The mean wait needs two
# moments of the job size, and its variance needs three. The notes have no numbers, so the
# three size distributions, each with mean 1, are our choice.
model "Transforms lecture: the variance of the M/G/1 wait"

param load = 0.5
param scv  = 1

arrivals poisson(rate = load)
service  gamma(mean = 1, scv = scv)

metric mean_wait     = mean(wait)
metric wait_variance = var(wait)
metric empty_share   = prob(jobs == 0)

scenario steady      { scv = 0.25 }
scenario exponential { scv = 1 }
scenario variable    { scv = 4 }
sweep load in 0.1 .. 0.9 step 0.1

plot mean_wait against load
plot wait_variance against load

# Section 10, with the moments of the gamma distribution.
param size_m2 = 1 + scv
param size_m3 = (1 + scv) * (1 + 2 * scv)
expect mean_wait == load / (1 - load) * size_m2 / 2
expect wait_variance == mean_wait^2 + load * size_m3 / (3 * (1 - load))

# Section 5: π₀, and the generating function of the number of jobs at one point z.
param z         = 0.6
param size_at_z = (1 + scv * load * (1 - z))^(-1 / scv)
expect empty_share == 1 - load
expect pgf(jobs, z) == size_at_z * (1 - load) * (1 - z) / (size_at_z - z)

# Section 7: the distributional form of Little's law.
expect pgf(jobs, z) == laplace(response, load * (1 - z))

# Section 8: the transform of the response time at one point s.
param s         = 0.7
param size_at_s = (1 + scv * s)^(-1 / scv)
expect laplace(response, s) == size_at_s * (1 - load) * s / (load * size_at_s - load + s)
