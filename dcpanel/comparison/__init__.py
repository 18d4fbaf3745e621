"""Several fits side by side, and Hausman's test of two."""
