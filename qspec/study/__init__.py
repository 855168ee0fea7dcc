"""Runs: choosing engines, scenarios, sweeps, optimising, verifying, comparing, workers."""
