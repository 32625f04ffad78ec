"""The compiled stages of a frame, one to a file. `frame_loop` puts them in order."""
