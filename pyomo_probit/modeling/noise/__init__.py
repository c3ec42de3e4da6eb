"""How well an optimum is known, from its optimality conditions under other draws."""
