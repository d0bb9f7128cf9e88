"""What each backend adds to a saved fit, and its results once they are loaded."""
