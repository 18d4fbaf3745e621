"""The checks of the standard errors."""
