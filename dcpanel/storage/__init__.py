"""The saved file: results as plain data and arrays, and back."""
