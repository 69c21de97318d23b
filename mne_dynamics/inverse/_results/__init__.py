"""What users get: source estimates, moments, tests, spectra and plots."""
