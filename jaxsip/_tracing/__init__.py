"""Tools that work on traced programs and batch axes. They know nothing of convex sets."""
