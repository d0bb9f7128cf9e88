"""From rules to assignment probabilities to weights."""
