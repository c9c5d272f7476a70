"""Agreement with R: recorded answers, and live comparisons through rpy2."""
