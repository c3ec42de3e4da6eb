"""A report of a change, as one page of HTML. It knows only plain tables and a network."""
