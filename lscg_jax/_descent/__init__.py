"""The loop that all methods share, with its metric, searches, subproblem and check."""
