# How long should a producer linger to fill a batch of messages?
#
# Each request to the broker has a fixed overhead, so larger batches mean less work. The producer
# opens a request once k messages have gathered or the first has lingered long enough, and writes
# until its buffer is empty, so a batch can pass k. The curves show the delay paid for fewer
# requests. The figures are illustrative: put in your own.
model "A producer that lingers for k messages or T ms"

param traffic  = 2000/s
param k        = 32
param linger   = 5 ms
param overhead = 1 ms
param message  = 50 us

arrivals poisson(rate = traffic)
service  message

state gathering
state opening
state writing serves

gathering -> opening   when jobs >= k
gathering -> opening   after linger while jobs > 0
opening   -> writing   after overhead
writing   -> gathering when empty

metric delay      = mean(response)
metric requests   = rate(gathering -> opening)
metric batch_size = traffic / requests

scenario quiet  { traffic = 500/s }
scenario normal { traffic = 2000/s }
scenario peak   { traffic = 8000/s }
sweep linger in [0 ms, 1 ms, 2 ms, 5 ms, 10 ms, 20 ms, 50 ms]

plot delay against requests
plot delay against linger
plot requests against linger

# With no lingering this is the M/D/1 queue with setup: Welch's formula.
param load        = traffic * message
param md1_delay   = message + load * message / (2 * (1 - load))
param setup_delay = (2 * overhead + traffic * overhead^2) / (2 * (1 + traffic * overhead))
expect at(delay, linger = 0) == md1_delay + setup_delay

# With only one of the two limits, a request opens with a known number of messages on average.
expect at(batch_size, linger = inf) == (k + traffic * overhead) / (1 - load)
expect at(batch_size, k = inf) == (1 + traffic * (linger + overhead)) / (1 - load)
