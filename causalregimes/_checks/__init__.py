"""Checks for slips that leave an analysis able to run, and its numbers wrong."""
