"""The lower-level problem, its solvers, its derivatives and its result."""
