"""What the commands and the scripts share: flags, tables and errors."""
