"""Coefficients: by entity or pooled, by IV, least squares or likelihood."""
