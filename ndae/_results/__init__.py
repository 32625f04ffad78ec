"""What a simulator or an estimator returns: trajectories, events, and their plots."""
