"""Effects over time: event studies and local projections."""
