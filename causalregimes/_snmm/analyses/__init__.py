"""What follows from fitted blips."""
