"""The response: its noise, its prior, and the filter that they make."""
