# Does the decomposition hold for heavy-tailed job sizes?
#
# Source: Gandhi and Harchol-Balter (2013), Figure 1: ten servers with staggered setup and
# bounded Pareto sizes, by simulation. t1 to t4 are the moments of the response time (the
# figure's circles), and split1 to split4 those of the decomposition (its lines).
#
# The paper's text gives no parameters, so the sizes, the load and the setup times are our
# choice. What is checked is its claim that the two agree within 5%.
model "Gandhi and Harchol-Balter, Figure 1: bounded Pareto sizes"

param λ     = 5
param setup = 1

arrivals poisson(rate = λ)
service  bounded_pareto(shape = 1.5, low = 0.4, high = 20)  # the mean is 1.03
servers  10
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

sweep setup in [0.25, 0.5, 1]

plot t1, split1 against setup
plot t2, split2 against setup
plot t3, split3 against setup
plot t4, split4 against setup

expect t1 == split1 within 5%
expect t2 == split2 within 5%
expect t3 == split3 within 5%
expect t4 == split4 within 5%
