"""What a scheme is worth, and what that depends on."""
