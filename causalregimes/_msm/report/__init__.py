"""The results of a marginal structural model, in words, tables and plots."""
