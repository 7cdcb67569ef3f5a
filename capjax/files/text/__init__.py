"""Text files: from their bytes to rows of cells."""
