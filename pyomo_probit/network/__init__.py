"""What a user describes: links, demand, user classes, cost functions and design parameters."""
