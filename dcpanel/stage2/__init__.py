"""From residuals and candidates to the results of Stage 2."""
