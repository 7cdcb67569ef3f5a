"""A summary in each language. Every module has `table` and `report`, and escapes all text."""
