"""The Kalman-filter methods that the observer is compared with."""
