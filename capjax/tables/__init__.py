"""From files, frames and formulas to validated arrays."""
