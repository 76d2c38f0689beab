"""The sets, one small family a file. They know no solver."""
