"""Route choice at given costs, behind the one interface in `interface.py`."""
