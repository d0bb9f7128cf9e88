"""Each subject's outcome, and how their follow-up ends."""
