"""Tables, summaries and what can be asked of a fit."""
