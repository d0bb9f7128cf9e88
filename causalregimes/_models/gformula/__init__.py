"""The g-formula's likelihood, and forward simulation from it."""
