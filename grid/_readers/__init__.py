"""One reader for each file format. None of them executes what it reads."""
