"""One reader per layout, each from a Table to a Draft."""
