"""A verified local optimum, as a pure function of a program, its bounds and a start."""
