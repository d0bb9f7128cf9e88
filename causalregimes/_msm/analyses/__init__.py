"""What follows from a fitted marginal structural model."""
