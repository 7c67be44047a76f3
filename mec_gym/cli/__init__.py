"""The `mec-gym` command."""
