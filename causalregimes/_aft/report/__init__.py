"""The results of a structural accelerated failure time model, in words, tables and plots."""
