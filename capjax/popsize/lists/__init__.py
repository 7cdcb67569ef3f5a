"""The size of a population from the capture histories of several lists or occasions."""
