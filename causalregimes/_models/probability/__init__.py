"""Models of the probability of a treatment, or of a loss to follow-up."""
