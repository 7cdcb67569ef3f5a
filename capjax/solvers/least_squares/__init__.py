"""Levenberg-Marquardt and Gauss-Newton, on the QR factor of the Jacobian."""
