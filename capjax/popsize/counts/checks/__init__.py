"""Whether an estimate of N can be trusted. The checks use the programs that its fit compiled."""
