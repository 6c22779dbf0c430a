"""This machine's files, processes, sockets and tools."""
