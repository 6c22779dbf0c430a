"""One module per subcommand.

Each has `register(commands)`, which adds its parser and sets `run`, a function from the parsed arguments to
the exit status. Heavy imports go inside `run`, so that `obsta --help` is instant.
"""
