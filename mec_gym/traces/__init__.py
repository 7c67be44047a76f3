"""Read measured link gains and task sizes from files.

`settings` holds the user's keys, and `reading` runs these steps:

1. `formats` opens a file as a table.
2. `column_selection` picks the columns, using the guesses of `column_types` about what each one holds.
3. `link_series` takes each link's readings from those columns.
4. `units` converts the readings to linear power gains. `task_units` and `size_names` convert task sizes to bits.
5. `resampling` puts all links on one clock.

Three modules warn of files that would be misread: `interleaving` of several devices that are read as one link,
`sentinels` of numbers that stand for lost readings, and `truncation` of a last row that was cut short.
"""

from mec_gym.traces.reading import load_trace, load_traces, read_trace
from mec_gym.traces.settings import Trace

__all__ = ["Trace", "load_trace", "load_traces", "read_trace"]
