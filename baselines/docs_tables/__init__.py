"""The scripts that measure the figures in the documentation, and write them into its pages.

Run each from the repository's root, as in `python -m baselines.docs_tables.speed`.
The README of `baselines/` lists them.
"""
