"""Models of noise in space and time, which ``covariance`` fits and others use."""
