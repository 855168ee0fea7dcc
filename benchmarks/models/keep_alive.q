# A service of 32 replicas with a constant keep-alive and a constant cold start.
param keep_alive = 300 s
param warm = 4
arrivals poisson(rate = 12/s)
service lognormal(mean = 0.8 s, scv = 0.5)
servers 32
use warm_pool(warm = warm, timeout = keep_alive, setup = 20 s, busy_power = 300 W, idle_power = 120 W)
metric p99 = quantile(response, 99%)
cost bill = mean(power) * 0.25 EUR/kWh * 30 day
minimize bill over keep_alive in 0 .. 10 min, warm in 0 .. 32 step 1 subject to p99 <= 3.2 s
