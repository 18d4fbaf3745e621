"""What takes further fits: breaks, refits, backtests, and the tests that come before a model."""
