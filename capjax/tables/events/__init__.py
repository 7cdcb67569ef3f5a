"""Event logs, which have a row for each sighting."""
