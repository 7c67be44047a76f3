"""A `Scene` as a frame, as text and in a window."""

from mec_gym.rendering.viewer import RENDER_METADATA, Viewer

__all__ = ["RENDER_METADATA", "Viewer"]
