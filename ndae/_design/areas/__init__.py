"""A design with a gain for each of several overlapping areas."""
