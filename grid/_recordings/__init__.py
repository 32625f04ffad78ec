"""Reading PMU recordings, however they were laid out and saved."""
