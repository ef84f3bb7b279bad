"""Steps of the group level."""
