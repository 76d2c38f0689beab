"""The implicit derivative of an answer."""
