"""The results of Stage 1, and what is read off them without estimating again."""
