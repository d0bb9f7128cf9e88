"""Iterated regression by the distance to the outcome, which serves every entry and horizon at once."""
