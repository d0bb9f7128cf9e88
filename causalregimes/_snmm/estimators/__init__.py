"""The equations of each method, and their solution on each scale."""
