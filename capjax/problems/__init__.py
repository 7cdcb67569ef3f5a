"""The `Problem` protocol, `solve`, and a folder for each of the three numerical kernels."""
