"""Small data types that any layer may use. No I/O."""
