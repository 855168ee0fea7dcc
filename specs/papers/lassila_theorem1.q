# How long does a job of a given size take under LAS, with batches and a server that sleeps?
#
# Source: Lassila and Aalto (2019), Theorem 1 and equation (20). LAS serves the job that has had
# the least service. The server sleeps when its idle timer expires, and starts its setup once k
# batches have come. The numbers are those of section 4; the load, the timer and k are our choice.
model "Lassila and Aalto, Theorem 1: delay by job size"

param load    = 0.5
param job     = 1 s
param k       = 2
param timeout = 3 s
param setup   = 10 s
param λb      = load / 2 s

arrivals poisson(rate = λb) batch geometric(mean = 2)
service  exponential(mean = 1 s)
schedule las

# k counts batches. The shipped `threshold` policy counts jobs.
state busy serves power 200 W
state idle        power 120 W
state sleep       power 15 W
state setup       power 200 W

busy  -> idle  when empty
idle  -> busy  when queue > 0
idle  -> sleep after timeout
sleep -> setup when batches >= k
setup -> busy  after setup

metric delay     = mean(response given size == job)
metric always_on = at(delay, timeout = inf)

sweep job in [0.1 s, 0.5 s, 1 s, 2 s, 3 s, 4 s, 6 s, 8 s]

plot delay, always_on against job

# The moments of a size cut off at `job`, and the other jobs in a batch, E[β²] / E[β] − 1.
param x  = job / 1 s
param m1 = (1 - exp(-x)) * 1 s
param m2 = (1 - exp(-x) * (1 + x)) * 2 s^2
param ρs = 2 * λb * m1
param b  = 2

# Equation (18).
expect always_on == (2 * λb * m2 + b * m1 * (2 - ρs)) / (2 * (1 - ρs)^2) + job / (1 - ρs)

# Equations (6), (17) and (20).
param total_idle = (exp(λb * timeout) - 1) / λb
param cycle      = k + λb * setup + λb * total_idle
param penalty    = (k * (k - 1) / (2 * λb) + k * setup + λb * setup^2 / 2) / cycle
expect delay == always_on + penalty * (1 - load) / (1 - ρs)^2
expect mean(response) == (1 + b / 2) * 1 s / (1 - load) + penalty
