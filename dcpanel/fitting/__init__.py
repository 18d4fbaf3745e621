"""One fit from its arguments to its result, and refits with something changed."""
