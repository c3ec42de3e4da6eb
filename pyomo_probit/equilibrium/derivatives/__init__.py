"""How an equilibrium moves with its design."""
