# Does the decomposition hold whatever the job sizes?
#
# Source: Gandhi and Harchol-Balter (2013), section 4, which names four more distributions that
# were simulated, with no parameters and no results. The numbers here are our choice, with a mean
# size near 1, and the moments are held to the 5% that the paper reports for its Figure 1.
#
# t1 to t4 are the moments of the response time, and split1 to split4 those of the decomposition.
model "Gandhi and Harchol-Balter: four more size distributions"

param sizes = 1
param setup = 0.5

arrivals poisson(rate = 2)
service  sizes
servers  3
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

scenario deterministic       { sizes = 1 }
scenario uniform             { sizes = uniform(low = 0, high = 2) }
scenario bounded_exponential { sizes = bounded_exponential(rate = 0.9, high = 4) }
scenario weibull             { sizes = weibull(mean = 1, shape = 1.5) }

expect t1 == split1 within 5%
expect t2 == split2 within 5%
expect t3 == split3 within 5%
expect t4 == split4 within 5%
