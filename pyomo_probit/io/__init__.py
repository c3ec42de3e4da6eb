"""Networks, demand and results in files."""
