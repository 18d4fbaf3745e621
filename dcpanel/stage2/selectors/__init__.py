"""From arrays to chosen columns: the selectors of Stage 2."""
