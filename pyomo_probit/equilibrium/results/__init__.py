"""What users get back: the equilibrium, its tables and its accuracy."""
