"""The effects of a marginal structural model within the levels of a variable."""
