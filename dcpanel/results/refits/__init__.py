"""The results of many refits: `sensitivity` and `rolling`."""
