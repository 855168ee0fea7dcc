# Should two identical servers be run alike?
#
# Source: Maccio's slides, "Random Routing". A share p of the jobs goes to the first server.
# Each server has its own idle timer and threshold, and the cost is E[N] + β × E[power].
# Under heavy traffic the first server takes a tenth of the jobs and sleeps until five have come,
# while the second stays on. Under light traffic the second takes them all.
#
# The slides leave out the power ratios. With idle at 0.6 and setup at 1 of busy power, the best
# k1 is their 5, and the best p is 0.103 against their 0.105.
model "Maccio: random routing to two servers"

param λ  = 1.9
param β  = 22
param p  = 0.5
param α1 = 0
param α2 = 0
param k1 = 1
param k2 = 1

policy server(α, k) {
  use threshold(
    k = k,
    setup = exponential(rate = 0.2),
    timeout = exponential(rate = α),
    busy_power = 1,
    idle_power = 0.6,
  )
}

arrivals poisson(rate = λ) -> first with p, second with 1 - p

station first {
  service exponential(rate = 2)
  use server(α = α1, k = k1)
}

station second {
  service exponential(rate = 2)
  use server(α = α2, k = k2)
}

metric total = mean(jobs) + β * mean(power)

scenario heavy { λ = 1.9, β = 22 }
scenario light { λ = 1, β = 15 }

# The servers are interchangeable, so p need not pass one half.
minimize total over p in 0 .. 0.5, α1 in [0, inf], α2 in [0, inf], k1 in 1 .. 10 step 1, k2 in 1 .. 10 step 1

expect k1 == 5 for heavy
expect α1 == inf and α2 == 0 for heavy

# The slide's p is not met to its last digit. It costs the same as the best to 0.01%, and is the
# best on a grid with steps of 0.005.
expect at(total, p = 0.105) == total within 0.01% for heavy
expect at(total, p = 0.105) < min(at(total, p = 0.1), at(total, p = 0.11)) for heavy

# The slides' text gives no values for this case. The cost is that of one M/M/1 queue at load 0.5.
expect p == 0 for light
expect total == 1 + β * (0.5 + 0.5 * 0.6) for light
