"""Tables, curves, histories, option quotes and ratchets, in files as people save them.

A file is read in four steps, each a folder that imports only the ones before it:

1. `formats`: bytes become sheets of cells.
2. `layout`: a sheet becomes a table under its headings.
3. `roles`: each column that is needed gets its role, and the rows of one series are chosen.
4. `values`: cells become deliveries, hours, prices and volumes.

`curve_file`, `history_file`, `option_file` and `ratchet_file` each take one kind of file through
the steps. `paths_file` holds numbers alone, so it needs only the first two.
"""

from jaxswing.desk.files.curve_file import read_curve, read_curves
from jaxswing.desk.files.history_file import History, read_history
from jaxswing.desk.files.layout.header import read_table
from jaxswing.desk.files.layout.table import Row, Table
from jaxswing.desk.files.option_file import QuotedOption, read_option_quotes
from jaxswing.desk.files.paths_file import read_paths
from jaxswing.desk.files.ratchet_file import StoreRatchets, read_ratchets
from jaxswing.desk.files.sources import Source, record_sources
from jaxswing.desk.files.writing import write_table

__all__ = [
    "History",
    "QuotedOption",
    "Row",
    "Source",
    "StoreRatchets",
    "Table",
    "read_curve",
    "read_curves",
    "read_history",
    "read_option_quotes",
    "read_paths",
    "read_ratchets",
    "read_table",
    "record_sources",
    "write_table",
]
