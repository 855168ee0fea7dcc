# How many replicas of a service should stay warm?
#
# Each replica handles one request at a time. A request that finds none free starts another,
# which takes seconds, and replicas beyond the warm pool stop after a keep-alive. The goal is the
# cheapest pool at which no more than 5% of requests wait over half a second.
# The figures are illustrative: put in your own.
model "A service with a minimum of warm replicas"

param traffic    = 2/s
param request    = 800 ms
param cold_start = 3 s
param keep_alive = 10 s
param warm       = 6
param rent       = 0.1 USD/h

arrivals poisson(rate = traffic)
service  lognormal(mean = request, scv = 1)
servers  12
use warm_pool(warm = warm, setup = cold_start, timeout = keep_alive)

metric running = 12 - mean(count(off))
metric delayed = prob(wait > 500 ms)
cost   bill    = running * rent * 30 day

minimize bill over warm in 0 .. 6 step 1 subject to delayed <= 5%

# The utilisation law, and the pool's promise.
expect mean(count(busy)) == traffic * request
expect running >= warm
