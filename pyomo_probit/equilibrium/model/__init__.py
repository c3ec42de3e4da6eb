"""The checked problem as arrays: its pairs, routes, design parameters and outputs."""
