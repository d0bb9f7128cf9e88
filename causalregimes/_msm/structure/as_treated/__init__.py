"""A structural model in the treatment history since the start of each of a sequence of trials."""
