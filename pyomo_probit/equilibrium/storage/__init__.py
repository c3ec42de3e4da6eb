"""An equilibrium as the plain data of a saved file, and back."""
