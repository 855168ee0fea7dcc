# Is the response time with staggered setup just the setup time plus that of the plain queue?
#
# Source: Gandhi and Harchol-Balter (2013), Table 1. Servers switch off when idle, and only
# one can be in setup at a time. t1 to t4 are the first four moments of the response time, the
# upper line of each pair in the table. split1 to split4 are the lower line: the moments of
# the setup time plus the response time of the M/H2/k queue.
#
# The paper gives two moments of the job size. With balanced means as the third condition, all
# 40 entries agree to the five digits printed.
model "Gandhi and Harchol-Balter, Table 1: M/H2/k with staggered setup"

param k     = 2
param λ     = 1.9
param setup = 5
param scv   = 40

arrivals poisson(rate = λ)
service  hyperexp(mean = 1, scv = scv)
servers  k
use staggered_setup(setup = exponential(mean = setup))

metric t1 = mean(response)
metric t2 = moment(response, 2)
metric t3 = moment(response, 3)
metric t4 = moment(response, 4)

# The moments of an exponential setup time plus the response time without setup. For such a
# sum, the nth moment is that of the response time plus n × setup × the sum's previous moment.
metric split1 = at(t1, setup = 0) + setup
metric split2 = at(t2, setup = 0) + 2 * setup * split1
metric split3 = at(t3, setup = 0) + 3 * setup * split2
metric split4 = at(t4, setup = 0) + 4 * setup * split3

metric widest_gap = max(t1 / split1, t2 / split2, t3 / split3, t4 / split4) - 1

scenario k2  { k = 2, λ = 1.9, setup = 5, scv = 40 }
scenario k4  { k = 4, λ = 1, setup = 1000, scv = 7 }
scenario k6  { k = 6, λ = 3, setup = 200, scv = 15 }
scenario k8  { k = 8, λ = 5, setup = 1, scv = 10 }
scenario k10 { k = 10, λ = 6, setup = 100, scv = 20 }

# Section 3 gives 0.43% as the widest gap in the table.
expect widest_gap < 0.00435

# The table. Each tolerance is half a unit of the last digit printed.
expect t1 == 1.9253e2 within 5e-3 for k2
expect t2 == 8.2402e4 within 5e-1 for k2
expect t3 == 5.3089e7 within 5e2 for k2
expect t4 == 4.5609e10 within 5e5 for k2
expect split1 == 1.9220e2 within 5e-3 for k2
expect split2 == 8.2264e4 within 5e-1 for k2
expect split3 == 5.3000e7 within 5e2 for k2
expect split4 == 4.5532e10 within 5e5 for k2

expect t1 == 1.0011e3 within 5e-2 for k4
expect t2 == 2.0022e6 within 5e1 for k4
expect t3 == 6.0067e9 within 5e4 for k4
expect t4 == 2.4027e13 within 5e8 for k4
expect split1 == 1.0010e3 within 5e-2 for k4
expect split2 == 2.0020e6 within 5e1 for k4
expect split3 == 6.0061e9 within 5e4 for k4
expect split4 == 2.4024e13 within 5e8 for k4

expect t1 == 2.0167e2 within 5e-3 for k6
expect t2 == 8.0678e4 within 5e-1 for k6
expect t3 == 4.8391e7 within 5e2 for k6
expect t4 == 3.8702e10 within 5e5 for k6
expect split1 == 2.0113e2 within 5e-3 for k6
expect split2 == 8.0469e4 within 5e-1 for k6
expect split3 == 4.8282e7 within 5e2 for k6
expect split4 == 3.8626e10 within 5e5 for k6

expect t1 == 2.1917e0 within 5e-5 for k8
expect t2 == 1.6463e1 within 5e-4 for k8
expect t3 == 3.9238e2 within 5e-3 for k8
expect t4 == 1.5723e4 within 5e-1 for k8
expect split1 == 2.1823e0 within 5e-5 for k8
expect split2 == 1.6393e1 within 5e-4 for k8
expect split3 == 3.9159e2 within 5e-3 for k8
expect split4 == 1.5704e4 within 5e-1 for k8

expect t1 == 1.0154e2 within 5e-3 for k10
expect t2 == 2.0326e4 within 5e-1 for k10
expect t3 == 6.0943e6 within 5e1 for k10
expect t4 == 2.4361e9 within 5e4 for k10
expect split1 == 1.0111e2 within 5e-3 for k10
expect split2 == 2.0245e4 within 5e-1 for k10
expect split3 == 6.0747e6 within 5e1 for k10
expect split4 == 2.4300e9 within 5e4 for k10
