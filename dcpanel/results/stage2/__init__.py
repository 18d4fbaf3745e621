"""The results of Stage 2, and of a selection alone."""
