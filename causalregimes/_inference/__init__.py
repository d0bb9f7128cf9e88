"""Arrays only: solvers, influence functions and the bootstrap."""
