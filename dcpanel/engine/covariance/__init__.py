"""Standard errors of means and pooled slopes, with the errors that entities share."""
