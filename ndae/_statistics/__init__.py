"""The statistics that the calibration, the observer and the analyses share."""
