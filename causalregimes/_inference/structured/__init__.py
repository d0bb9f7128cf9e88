"""Wide designs, which keep their structure and are never formed."""
