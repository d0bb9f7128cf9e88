"""The final contrasts of several fits, in one table."""
