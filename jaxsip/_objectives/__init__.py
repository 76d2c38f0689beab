"""The objectives of the three entry points."""
