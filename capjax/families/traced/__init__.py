"""A user's functions as a fit keeps them: traced, and rewritten into stable forms."""
