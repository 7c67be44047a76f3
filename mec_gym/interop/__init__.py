"""Support for other libraries' objects: wrappers, Stable-Baselines3 models and files, and RL Zoo runs."""
