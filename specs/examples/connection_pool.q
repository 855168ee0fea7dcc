# How long should a pool keep an idle database connection open?
#
# Open connections hold memory on the database. Closed ones must be opened again, and a query
# may have to wait for that handshake. The pool hands out the connection that was used last, so
# the spare ones stay idle and time out. The curves show what each further open connection buys.
# The figures are illustrative: put in your own.
model "A connection pool's idle timeout"

param queries      = 40/s
param query        = 50 ms
param handshake    = 120 ms
param idle_timeout = 1 s

arrivals poisson(rate = queries)
service  lognormal(mean = query, scv = 2)
servers  20
use delayed_off(timeout = idle_timeout, setup = handshake, cancel = false)

metric open          = 20 - mean(count(off))
metric handshakes    = rate(off -> setup)
metric waiting_share = prob(wait > 0)

sweep idle_timeout in [30 ms, 100 ms, 300 ms, 1 s, 3 s]

plot waiting_share against open
plot handshakes against idle_timeout

# Little's law, for the connections in use and for those in a handshake.
expect mean(count(busy)) == queries * query
expect mean(count(setup)) == handshakes * handshake

# Each connection that is opened is closed again.
expect rate(idle -> off) == handshakes
