"""Plumbing that knows nothing of edge computing: input checks, files, compiling and progress bars."""
