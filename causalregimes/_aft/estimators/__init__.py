"""G-estimation and maximum likelihood."""
