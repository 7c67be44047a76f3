"""Read a file of any supported type as a table of cells. Choosing its columns is left to the package above.

`opening.open_table` is the entry point. It asks `file_types` what the file is, and then takes one of two routes:

- Text files and Excel sheets go to `text`. The table is located by `delimiters`, `header_detection`, `numeric_header`
  and `unit_row`. Its rows are read by `rows` and `stray_cells`.
- Other files are loaded by `binary` or `matlab` as named arrays, which `variables` describes. `arrays` builds the table
  from them.

Both routes give a `table.Table`. The modules `cells`, `times` and `unit_words` parse single values.
"""

from mec_gym.traces.formats.opening import open_table
from mec_gym.traces.formats.table import Rows, Table, TableRequest

__all__ = ["Rows", "Table", "TableRequest", "open_table"]
