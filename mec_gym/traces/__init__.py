"""Measured link gains and task sizes, read from files.

`settings` holds the user's keys, and `reading` runs these steps:

1. `formats` opens a file as a table.
2. `column_selection`, with `column_types`, picks its columns, and `link_series` takes each link's readings from them.
3. `units` turns the readings into linear power gains, and `task_units`, with `size_names`, task sizes into bits.
4. `resampling` puts all links on one clock.

`interleaving` warns of several devices read as one link, and `truncation` of a last row that was cut short.
"""

from mec_gym.traces.reading import load_trace, load_traces, read_trace
from mec_gym.traces.settings import Trace

__all__ = ["Trace", "load_trace", "load_traces", "read_trace"]
