"""What the methods share. Private: nothing here is part of the API."""
