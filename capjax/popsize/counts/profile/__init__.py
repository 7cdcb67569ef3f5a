"""The profile empirical likelihood of N."""
