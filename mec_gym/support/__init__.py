"""General utilities that know nothing of edge computing: input checks, files, compiling and progress bars."""
