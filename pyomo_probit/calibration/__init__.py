"""Fitting a problem to what is observed: traffic counts, or trips and their elasticity."""
