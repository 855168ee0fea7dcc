# Should an idle server stay on, or nap and pay a wake-up time for the next request?
#
# Staying on gives the shortest delay. Napping saves most of the idle power, which counts
# for much at low load. The product of delay and power weighs the two.
model "Stay on, or nap when idle?"

param load    = 0.3
param request = 100 ms
param wake    = 80 ms
param timeout = inf

arrivals poisson(rate = load / request)
service  gamma(mean = request, scv = 2)

state busy serves power 240 W
state idle        power 150 W
state asleep      power 10 W
state waking      power 240 W

busy   -> idle   when empty
idle   -> busy   when queue > 0
idle   -> asleep after timeout
asleep -> waking when queue > 0
waking -> busy   after wake

metric delay             = mean(response)
metric draw              = mean(power)
cost   delay_times_power = delay * draw

scenario on_idle { timeout = inf }
scenario on_off  { timeout = 0 }
sweep load in 0.05 .. 0.9 step 0.05

plot delay against load
plot draw against load
plot delay_times_power against load
plot draw against delay

expect draw == 150 W + load * 90 W for on_idle
expect delay > at(delay, timeout = inf) for on_off
