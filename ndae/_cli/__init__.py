"""The command line: a thin layer that imports the numerical code only when a command runs."""
