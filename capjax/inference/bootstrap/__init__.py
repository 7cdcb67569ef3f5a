"""What every bootstrap shares, BCa intervals, and the bootstrap of coefficients."""
