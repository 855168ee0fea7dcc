"""Discrete-event simulation.

`layout` turns a system into tables, which the compiled `kernel` runs. A `replication` feeds it
random numbers and sums up what it records. An `experiment` holds the replications of one system;
`steadiness` judges them, and `intervals` turns them into estimates.
"""
