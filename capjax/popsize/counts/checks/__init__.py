"""Whether an estimate of N can be trusted. The checks use only programs that its fit compiled."""
