"""Latent factors, and the instruments net of them: steps 1 to 5 of Stage 1."""
