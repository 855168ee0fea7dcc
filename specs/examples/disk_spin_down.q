# After how long should an idle disk spin down?
#
# A stopped disk draws little, but every start wears it: this one is rated for 50,000 starts, and
# should last five years. Reads come in bursts. The goal is the timeout with the lowest electricity
# bill that keeps the starts within the rating. The figures are illustrative: put in your own.
model "Disk spin-down against wear"

param bursts         = 2/h
param timeout        = 20 min
param spin_up        = 10 s
param reads_in_burst = 200
param read           = 12 ms
param year           = 365 day
param allowed_starts = 50_000 / (5 * year)

arrivals poisson(rate = bursts) batch geometric(mean = reads_in_burst)
service  gamma(mean = read, scv = 0.3)
use delayed_off(
  timeout = timeout,
  setup = spin_up,
  busy_power = 8 W,
  idle_power = 5 W,
  setup_power = 20 W,
  off_power = 0.8 W,
)

cost   yearly_bill = mean(power) * year * 0.3 EUR/kWh
metric saving      = 1 - yearly_bill / at(yearly_bill, timeout = inf)
metric starts      = rate(off -> setup)
metric delay       = mean(response)

sweep bursts in [0.5/h, 1/h, 2/h, 4/h, 8/h, 16/h]
minimize yearly_bill over timeout in 0 .. 2 h subject to starts <= allowed_starts

plot timeout against bursts
plot saving against bursts

# Renewal theory: an idle spell outlasts the timeout with probability exp(-bursts × timeout).
param load = bursts * reads_in_burst * read
expect starts == bursts * (1 - load) / (exp(bursts * timeout) + bursts * spin_up)

# Spinning down saves energy at all of these rates, so only wear holds the timeout above 0.
expect timeout == 0 or starts > 0.999 * allowed_starts
