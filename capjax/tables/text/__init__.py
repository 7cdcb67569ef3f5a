"""What typed text means: the number, the date or the level that it spells."""
