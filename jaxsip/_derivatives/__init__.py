"""The implicit derivative of a nearest point."""
