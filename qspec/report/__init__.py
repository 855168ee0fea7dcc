"""Presenting results. No mathematics."""
