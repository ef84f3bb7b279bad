"""The group level: mean maps, regional tables and contrasts across subjects."""
