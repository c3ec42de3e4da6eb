"""From a table of links in any dialect to the columns of a `Network`."""
