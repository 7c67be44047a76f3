"""Implement Gymnasium's three render modes. Drawing libraries load only when a picture is asked for."""

import logging
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from mec_gym.core import Episodes
from mec_gym.core.scene import PlainScene
from mec_gym.rendering.plain_text import plain_text
from mec_gym.rendering.text import scene_text
from mec_gym.support.checks import Array, check_choice
from mec_gym.tasks import entry_of
from mec_gym.three_node.scene import Scene

if TYPE_CHECKING:
    from matplotlib.image import AxesImage

RENDER_METADATA: dict[str, Any] = {"render_modes": ["human", "rgb_array", "ansi"], "render_fps": 4}
_WINDOW_DPI = 100


class Viewer:
    """Render an environment's steps in one mode. In the mode "human" it owns the window."""

    def __init__(self, mode: str | None) -> None:
        self._mode = None if mode is None else check_choice("render_mode", mode, RENDER_METADATA["render_modes"])
        self._image: AxesImage | None = None

    def __getstate__(self) -> dict[str, object]:
        """Leave the window out of a pickle."""
        return {**self.__dict__, "_image": None}

    def render(self, episodes: Episodes, index: int) -> Any:
        """Show the step that episode `index` just played, or after a reset the block that it is about to play.

        Return text in the mode "ansi", an RGB array in the mode "rgb_array", and otherwise None.
        """
        if self._mode is None:
            gym.logger.warn("render() does nothing without a render_mode. Pass one to gymnasium.make.")
            return None
        if len(episodes.inputs) == 0:
            raise gym.error.ResetNeeded("Call reset() before render().")

        steps_played = int(episodes.clocks[index])
        scene = _scene(episodes, index, steps_played)
        block_number = max(steps_played, 1)
        title = f"{episodes.task.env_id}, block {block_number} of {episodes.lengths[index]}"
        if scene.work:
            title += f": {scene.work}"

        if self._mode == "ansi":
            return _text(title, scene)
        frame = _picture(title, scene)
        if self._mode == "rgb_array":
            return frame
        self._show(frame)
        return None

    def close(self) -> None:
        if self._image is not None:
            from matplotlib import pyplot

            pyplot.close(self._image.figure.figure)
            self._image = None

    def _show(self, frame: Array) -> None:
        """Show the frame in the window, and wait for one frame's time."""
        if self._image is None:
            self._image = _open_window(frame)
        self._image.set_data(frame)

        canvas = self._image.figure.canvas
        if canvas.required_interactive_framework:
            canvas.draw_idle()
            canvas.start_event_loop(1 / RENDER_METADATA["render_fps"])


def _scene(episodes: Episodes, index: int, steps_played: int) -> Scene | PlainScene:
    """Ask the task for the scene of one episode, whose state it gets as a batch of one."""
    task = episodes.task
    batch = slice(index, index + 1)
    if steps_played and episodes.played:
        state, actions = episodes.played
        scene = entry_of(task).scene_of(task, state[batch], actions[batch])
    else:
        scene = entry_of(task).scene_of(task, episodes.state[batch], None)

    if episodes.history is not None:
        scene = task.scene_with_history(scene, episodes.recent_states(index))
    return scene


def _text(title: str, scene: Scene | PlainScene) -> str:
    if isinstance(scene, PlainScene):
        return plain_text(title, scene)
    return scene_text(title, scene)


def _picture(title: str, scene: Scene | PlainScene) -> Array:
    if isinstance(scene, PlainScene):
        from mec_gym.rendering.plain_frame import draw_plain_frame

        return draw_plain_frame(title, scene)

    from mec_gym.rendering.frame import draw_frame

    return draw_frame(title, scene)


def _open_window(frame: Array) -> "AxesImage":
    """Open a window of the frame's size, and return the image in it."""
    from matplotlib import pyplot

    height, width, _ = frame.shape
    figure = pyplot.figure(figsize=(width / _WINDOW_DPI, height / _WINDOW_DPI), dpi=_WINDOW_DPI)
    axes = figure.add_axes((0, 0, 1, 1), xticks=[], yticks=[])
    image = axes.imshow(frame)
    if figure.canvas.required_interactive_framework:
        pyplot.show(block=False)
    else:
        logging.getLogger("mec_gym").warning("matplotlib found no display. Use render_mode='rgb_array'.")
    return image
