"""Steps of the protocol design workflow."""
