"""The three render modes. Drawing libraries load only when a frame is asked for."""

import logging
from typing import Any

import gymnasium as gym

from mec_gym.core import Episodes
from mec_gym.core.scene import PlainScene
from mec_gym.rendering.plain_text import plain_text
from mec_gym.rendering.text import scene_text
from mec_gym.support.checks import Array, choice
from mec_gym.tasks import entry_of

RENDER_METADATA: dict[str, Any] = {"render_modes": ["human", "rgb_array", "ansi"], "render_fps": 4}


class Viewer:
    def __init__(self, mode: str | None) -> None:
        self._mode = None if mode is None else choice("render_mode", mode, RENDER_METADATA["render_modes"])
        self._image: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_image": None}

    def render(self, episodes: Episodes, index: int) -> Any:
        """Show the step just played, or after a reset the block about to be."""
        if self._mode is None:
            gym.logger.warn("render() does nothing without a render_mode. Pass one to gymnasium.make.")
            return None
        if not len(episodes.inputs):
            raise gym.error.ResetNeeded("Call reset() before render().")
        task, clock, one = episodes.task, int(episodes.clocks[index]), slice(index, index + 1)
        state, actions = episodes.played if clock and episodes.played else (episodes.state, None)
        scene = entry_of(task).scene_of(task, state[one], None if actions is None else actions[one])
        if episodes.history is not None:
            scene = task.scene_with_history(scene, episodes.recent(index))
        title = f"{task.env_id}, block {max(clock, 1)} of {episodes.lengths[index]}"
        title += f": {scene.work}" if scene.work else ""
        if self._mode == "ansi":
            return plain_text(title, scene) if isinstance(scene, PlainScene) else scene_text(title, scene)
        frame = _picture(title, scene)
        return frame if self._mode == "rgb_array" else self._show(frame)

    def close(self) -> None:
        if self._image is not None:
            from matplotlib import pyplot

            pyplot.close(self._image.figure)
            self._image = None

    def _show(self, frame: Array) -> None:
        from matplotlib import pyplot

        if self._image is None:
            figure = pyplot.figure(figsize=(frame.shape[1] / 100, frame.shape[0] / 100), dpi=100)
            self._image = figure.add_axes((0, 0, 1, 1), xticks=[], yticks=[]).imshow(frame)
            if figure.canvas.required_interactive_framework:
                pyplot.show(block=False)
            else:
                logging.getLogger("mec_gym").warning("matplotlib found no display. Use render_mode='rgb_array'.")
        self._image.set_data(frame)
        canvas = self._image.figure.canvas
        if canvas.required_interactive_framework:
            canvas.draw_idle()
            canvas.start_event_loop(1 / RENDER_METADATA["render_fps"])


def _picture(title: str, scene: Any) -> Array:
    if isinstance(scene, PlainScene):
        from mec_gym.rendering.plain_frame import draw_plain_frame

        return draw_plain_frame(title, scene)
    from mec_gym.rendering.frame import draw_frame

    return draw_frame(title, scene)
