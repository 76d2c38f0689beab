"""The algorithms, one a file. Each is a `Stage` of the loop: an init and a step."""
