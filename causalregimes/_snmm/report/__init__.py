"""The results of a structural nested mean model, in words, tables and plots."""
