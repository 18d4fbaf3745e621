"""What comes before a model: summary statistics, and tests of variables and their relations."""
