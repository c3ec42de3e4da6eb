"""The one comparison of two problems and their designs."""
