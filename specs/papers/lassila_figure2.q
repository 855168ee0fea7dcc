# Which discipline copes best with variable job sizes when the server sleeps?
#
# Source: Lassila and Aalto (2019), Figure 2. Jobs come in batches, and the server sleeps as soon
# as it is empty and takes 10 s to wake. Each curve is a mean delay over that with exponential
# sizes, which is the same for all three disciplines. Variability hurts FIFO and helps PS and LAS.
#
# The paper's Pareto distribution starts at 0, which is `lomax` here: only then has it the same
# second moment as the hyperexponential, so that the two FIFO curves coincide.
model "Lassila and Aalto, Figure 2: LAS against PS and FIFO"

param load  = 0.5
param setup = 10 s
param sizes = lomax(shape = 2.5, mean = 1 s)
param order = las

param two_phases = hyperexp(probs = [8 / 9, 1 / 9], rates = [2/s, 0.2/s])

arrivals poisson(rate = load / 2 s) batch geometric(mean = 2)
service  sizes
schedule order
use instant_off(setup = setup)

# Equation (20) with k = 1, no idle time, and b = 2 other jobs in a batch.
param λb       = load / 2 s
param baseline = 2 s / (1 - load) + (setup + λb * setup^2 / 2) / (1 + λb * setup)

metric relative_delay = mean(response) / baseline

scenario las_pareto   { order = las }
scenario las_hyperexp { order = las, sizes = two_phases }
scenario ps_pareto    { order = ps }
scenario ps_hyperexp  { order = ps, sizes = two_phases }
scenario fifo         { order = fcfs }
sweep load in 0.1 .. 0.9 step 0.1

plot relative_delay against load

expect at(relative_delay, sizes = exponential(mean = 1 s)) == 1

# FIFO sees the second moment of the size: 6 s² for both distributions, 2 s² in the baseline.
expect mean(response) == baseline + load * (6 s - 2 s) / (2 * (1 - load)) for fifo
expect at(relative_delay, sizes = two_phases) == relative_delay for fifo

# The paper's text gives no values, only the order of the curves.
expect at(relative_delay, order = las) < relative_delay and relative_delay < 1 for ps_pareto
expect at(relative_delay, order = las) < relative_delay and relative_delay < 1 for ps_hyperexp
