"""Simulated data with a known truth, and the Monte Carlo runner."""
