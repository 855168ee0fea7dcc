# How long should a GPU stay rented after its last request?
#
# The GPU is paid for while it boots, serves or idles. Releasing it saves rent, but the next
# request then waits for a cold start. Requests come in sessions, with long pauses between them.
# The goal is the keep-alive with the lowest monthly bill at which at most one request in ten takes
# over 10 s. The figures are illustrative: put in your own.
model "A GPU endpoint that scales to zero"

param think      = 40 s  # between the requests of a session
param pause      = 2 h   # between sessions, which have 25 requests on average
param request    = 1.2 s
param cold_start = 30 s
param keep_alive = 1 h
param rent       = 2.5 USD/h

arrivals hyperexp(probs = [96%, 4%], rates = [1 / think, 1 / pause])
service  lognormal(mean = request, scv = 0.5)
use delayed_off(timeout = keep_alive, setup = cold_start)

cost   bill        = (1 - mean(count(off))) * rent * 30 day
metric slow        = prob(response > 10 s)
metric cold_starts = rate(off -> setup)

minimize bill over keep_alive in 0 min .. 15 min step 1 min subject to slow <= 10%

# Little's law, for the time spent serving and booting.
param gap = 96% * think + 4% * pause
expect mean(count(busy)) == request / gap
expect mean(count(setup)) == cold_starts * cold_start

# If requests and cold starts took no time, each gap would be rented up to the keep-alive.
param in_think = think * (1 - exp(-keep_alive / think))
param in_pause = pause * (1 - exp(-keep_alive / pause))
expect at(bill, request = 0, cold_start = 0) == (96% * in_think + 4% * in_pause) / gap * rent * 30 day
