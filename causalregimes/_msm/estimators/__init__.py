"""Each method's estimating equations, and their derivatives."""
