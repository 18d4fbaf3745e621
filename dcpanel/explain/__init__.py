"""All of `explain()`: what was done and found, in plain words, with the works to cite."""
