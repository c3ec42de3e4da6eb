"""The equilibrium inside a Pyomo model, and the solvers for such models."""
