"""Time to accuracy of jaxsip and its peers. Run `python -m experiments.benchmark --help`."""
