"""The loop that all methods share, with its line searches, its subproblem and its two policies."""
