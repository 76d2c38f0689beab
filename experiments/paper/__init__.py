"""The claims of C. H. J. Pang's paper on cuts and quadratic programs, measured with jaxsip."""
