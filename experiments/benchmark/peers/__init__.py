"""Adapters that make each peer a `tuning.Contestant`. Only a worker process imports them."""
