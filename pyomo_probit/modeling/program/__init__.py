"""A Pyomo model as numbered rows and variables, and its value at a point."""
