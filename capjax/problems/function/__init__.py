"""The kernel for any smooth function of a vector, within linear constraints."""
