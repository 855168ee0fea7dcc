"""The frozen model.

`lower` turns a file into a `Model`, whose values are expressions in its params. A `Scope` gives the
params values, and binds the model to a `System` and its metrics to arithmetic over `Measure`s.
Engines see only those two.
"""
