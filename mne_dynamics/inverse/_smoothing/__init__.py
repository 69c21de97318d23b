"""The E step: the background, given the parameters of its dynamics."""
