"""Text to frozen clauses to design matrices. The only place that touches formulaic."""
