"""The blips' terms, and the S function."""
