"""What the API shows of a controller, and what it changes."""
