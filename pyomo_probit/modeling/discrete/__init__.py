"""The search over integer designs. Each design is a local solve with its integers held."""
