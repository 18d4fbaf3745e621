"""Each entity's best estimate, from its own and from those of the others."""
