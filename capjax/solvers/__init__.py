"""One iteration loop, and a small module for each kind of step. Every solver maximises."""
