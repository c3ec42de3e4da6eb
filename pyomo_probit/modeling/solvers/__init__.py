"""What `SolverFactory` returns: Pyomo's solver interface around the optimisers."""
