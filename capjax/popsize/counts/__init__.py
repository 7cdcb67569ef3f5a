"""The size of a population from the number of times that each unit was seen."""
