"""Replay a scenario's measured trace: choose where each episode starts, and copy the trace's rows into its blocks."""

import numpy as np

from mec_gym.model.block import GAINS, TASK
from mec_gym.scenarios.channels import Generators
from mec_gym.scenarios.scenario import TASKS_ALONE_HINT, Scenario
from mec_gym.support.checks import Array
from mec_gym.traces import load_traces

# A row of a trace has the three gains, and then a task size if the trace has those.
_TRACE_TASK_COLUMN = 3
# For each column of a trace's row, this is the column of a block that it fills.
_BLOCK_COLUMNS = np.array([*range(GAINS.start, GAINS.stop), TASK])


def trace_rows(scenario: Scenario) -> list[Array]:
    """Read `scenario.traces` on one clock. Return for each `[rows, 3]` gains, with a fourth column of any task sizes.

    A link that was not measured is NaN in every row.
    """
    traces = scenario.traces
    rows_by_trace = []
    for trace, measured in zip(traces, load_traces(traces), strict=True):
        task_columns = [] if trace.task_column is None else [_TRACE_TASK_COLUMN]
        has_gains = measured.shape[1] > len(task_columns)
        if has_gains and scenario.channel is not None:
            raise ValueError(f"Give a trace of gains or a channel function, not both. {TASKS_ALONE_HINT}")
        link_columns = list(trace.stated_links) if has_gains else []

        rows = np.full((len(measured), 3 + len(task_columns)), np.nan)
        rows[:, link_columns + task_columns] = measured
        rows_by_trace.append(rows)
    return rows_by_trace


def has_unmeasured_links(rows: Array) -> bool:
    """Return whether the trace lacks a link, which must then be drawn from the geometry and the fading."""
    return bool(np.isnan(rows[0]).any())


def start_rows(rngs: Generators, rows: Array, blocks: int) -> Array:
    """Draw the row of the trace at which each episode of `blocks` blocks starts.

    The start is uniform among the rows from which a full episode fits. If the trace is shorter than an episode, the
    start is any row, and the episode ends with the trace.
    """
    possible_starts = len(rows) - blocks + 1 if len(rows) >= blocks else len(rows)
    return np.array([rng.integers(possible_starts) for rng in rngs])


def replay(rows: Array, starts: Array, by_episode: Array) -> Array:
    """Write the trace's measured columns over `by_episode [episodes, blocks + 1, 5]`. Return the episodes' lengths."""
    row_count = len(rows)
    blocks = by_episode.shape[1] - 1
    # Past the end of the trace, its last row is repeated.
    row_indices = np.minimum(starts[:, None] + np.arange(blocks + 1), row_count - 1)
    measured_columns = np.flatnonzero(~np.isnan(rows[0]))
    by_episode[..., _BLOCK_COLUMNS[measured_columns]] = rows[row_indices][..., measured_columns]
    return np.minimum(blocks, row_count - starts)
