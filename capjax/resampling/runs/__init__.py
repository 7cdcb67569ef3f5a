"""Long runs: their options, threads, processes and checkpoints."""
