"""The diagnosis: bad samples, events in the grid, the channels' health and the PMUs' clocks."""
