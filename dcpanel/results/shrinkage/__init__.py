"""Each entity's shrunk exposures, and what follows from them."""
