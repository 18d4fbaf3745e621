"""The numbers that an estimator hands over, and the tests that are read off them."""
