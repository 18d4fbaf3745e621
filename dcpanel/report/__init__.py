"""From results to text, LaTeX, HTML and plots. Nothing here computes a statistic."""
