"""Test statistics, and their distributions under the null."""
