"""The `mec-gym` command. Each subcommand is a function, whose docstring and annotations are its `--help` text."""
