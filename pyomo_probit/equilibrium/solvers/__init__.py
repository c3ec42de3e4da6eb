"""Finding an equilibrium: by Newton's method, by successive averages, or without errors."""
