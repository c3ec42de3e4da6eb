"""Values and derivatives of Pyomo expressions, in time that is linear in their size."""
