# When does switching an idle server off beat leaving it on?
#
# Source: Myers, CS 547 Lecture 19, "PowerNap". The two strategies are compared by
# η = 1 / (mean delay × mean power). ON/OFF wins where `gain`, its η over that of ON/IDLE,
# is above 1: at low load and with a short setup.
#
# The lecture gives the formulas and an idle power of 60% of full power. The job sizes and
# the constant setup times are our choice. Time is in mean job sizes, and full power is 1.
model "Myers: ON/IDLE against ON/OFF"

param load     = 0.3
param setup    = 1
param size_scv = 2
param timeout  = 0  # 0 is ON/OFF, inf is ON/IDLE

arrivals poisson(rate = load)
service  gamma(mean = 1, scv = size_scv)
use delayed_off(timeout = timeout, setup = setup, busy_power = 1, idle_power = 0.6)

metric eta_on_off  = 1 / (mean(response) * mean(power))
metric eta_on_idle = at(eta_on_off, timeout = inf)
metric gain        = eta_on_off / eta_on_idle

sweep setup in [0.1, 0.3, 1, 3, 10]
sweep load  in 0.1 .. 0.9 step 0.1

plot gain against load
plot gain against setup
plot eta_on_off against load

# ON/IDLE is the plain M/G/1 queue.
param mg1_delay = 1 + load * (1 + size_scv) / (2 * (1 - load))
expect at(mean(response), timeout = inf) == mg1_delay
expect at(mean(power), timeout = inf) == load + (1 - load) * 0.6

# ON/OFF: Welch's delay, and full power for the share of time in setup or service.
expect mean(response) == mg1_delay + (2 * setup + load * setup^2) / (2 * (1 + load * setup))
expect mean(power) == (load * setup + load) / (1 + load * setup)
