"""Several solves of one Pyomo model, tabulated."""
