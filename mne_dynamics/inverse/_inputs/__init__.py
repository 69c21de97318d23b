"""MNE objects as whitened arrays: the forward solution and the recording."""
