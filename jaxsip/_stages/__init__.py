"""The loop, and one algorithm a file, each an init and a step."""
