"""From the user's frame to a panel."""
