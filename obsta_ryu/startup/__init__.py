"""What the controller's process does before it serves: read its settings, and get its algorithm ready."""
