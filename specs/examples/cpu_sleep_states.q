# How soon should an idle core drop from a light sleep into a deep one?
#
# A core halts as soon as it has no request, and wakes from that in 2 µs. Deep sleep draws far less
# but takes 130 µs to leave. The goal is the least power at which the mean response time stays
# within 50 µs. The figures are illustrative: put in your own.
model "CPU sleep states under a latency target"

param traffic    = 1000/s
param request    = 10 us
param light_exit = 2 us
param deep_exit  = 130 us
param deep_after = inf

arrivals poisson(rate = traffic)
service  gamma(mean = request, scv = 0.5)
use two_sleep_states(
  nap_after = 0,
  off_after = deep_after,
  wake = light_exit,
  setup = deep_exit,
  busy_power = 4 W,
  idle_power = 3 W,
  nap_power = 1.4 W,
  off_power = 0.1 W,
)

cost   draw        = mean(power)
metric delay       = mean(response)
metric p99         = quantile(response, 99%)
metric deep_sleeps = rate(nap -> off)

sweep traffic in [250/s, 500/s, 1000/s, 2000/s, 4000/s]
minimize draw over deep_after in 0 .. inf subject to delay <= 50 us

plot deep_after against traffic
plot draw against traffic

# The utilisation law.
expect mean(count(busy)) == traffic * request

# An idle spell reaches deep sleep if no request comes within `deep_after`.
expect deep_sleeps == rate(busy -> idle) * exp(-traffic * deep_after)
