"""Files of every supported type, as tables of cells. Nothing here knows of links or gains.

`opening` asks `file_types` what a file is. Text and sheets go to `text`, with `delimiters`, `header_detection` and
`unit_row` to find the table, and `rows` and `stray_cells` to read it. Other files go through `binary` or `matlab` to
`arrays`. `cells`, `times` and `unit_words` parse single values.
"""

from mec_gym.traces.formats.opening import open_table
from mec_gym.traces.formats.table import Rows, Table, TableRequest

__all__ = ["Rows", "Table", "TableRequest", "open_table"]
