"""The estimate: predicting the states, fitting the network to a frame, and correcting the states with the gain."""
