"""Files and other libraries' tables, each to a Table."""
