"""What the terms mean, however they are spelled: lags, dynamics and the long run."""
