"""What takes further fits: breaks, rolling windows, sensitivity and backtests."""
