"""The left side of a formula."""
