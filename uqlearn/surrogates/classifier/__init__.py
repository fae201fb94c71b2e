"""A Gaussian process that learns a boundary from the side that each run is on."""
