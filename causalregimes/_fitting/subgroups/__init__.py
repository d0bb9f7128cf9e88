"""What the backends' subgroup analyses share."""
