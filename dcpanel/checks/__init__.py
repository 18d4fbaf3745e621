"""The checks of a fit: one file for each subject, their list in `stage1`, and their `limits`."""
