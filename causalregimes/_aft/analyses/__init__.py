"""What follows from a fitted accelerated failure time model."""
