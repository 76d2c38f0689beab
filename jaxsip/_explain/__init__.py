"""`explain`, which looks into one solve on the host. No solve depends on it."""
