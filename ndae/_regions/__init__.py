"""Operating regions, and bounds on the model's nonlinearity in them."""
