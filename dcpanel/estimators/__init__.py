"""From a model on its data to a `Solution`. `table` has a row for each estimator."""
