"""Averages of the entities' coefficients by group."""
