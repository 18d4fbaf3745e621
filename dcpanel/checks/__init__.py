"""All of `check()`: one file for each subject, and the limits in `limits.py`."""
