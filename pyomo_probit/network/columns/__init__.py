"""What the columns of a table mean, and which of them were understood and used."""
