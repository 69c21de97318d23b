"""The parameters of the model, as plain records."""
