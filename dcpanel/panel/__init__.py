"""From a frame and a model description to arrays: calendar, operators, sample."""
