"""From the user's rules to what they assign on each row."""
