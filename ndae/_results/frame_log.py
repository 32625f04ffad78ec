"""The layout of what the observer notes of each frame, beside its estimate."""

OBJECTIVE = 0
"""The WLS objective J of the network fit at the predicted states, before any bad data are taken out."""
MISFITS = 1
"""1 if the frame misfits, and else 0."""
BLIND_TIME = 2
"""The seconds for which the frames up to this one have lacked a sample."""
FIRST_RESIDUAL = 3
"""The normalised residual of each channel's two parts in that fit. The squared lag of each variable follows them."""
