"""Three ways to find the stretches of a trace that are above rest."""
