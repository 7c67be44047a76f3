"""Show a task's scene as a picture, as text or in a window."""

from mec_gym.rendering.viewer import RENDER_METADATA, Viewer

__all__ = ["RENDER_METADATA", "Viewer"]
