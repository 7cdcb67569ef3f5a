"""What each replicate holds, and the one runner that refits replicates in batches."""
