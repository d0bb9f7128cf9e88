"""How the sample was drawn, and the variances that come from resampling or imputing it."""
