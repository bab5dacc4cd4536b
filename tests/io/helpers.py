from spatial_ge.io.reader import scan_table
from spatial_ge.io.tables import raise_table_errors


def read_frame(source, **options):
    """Return the frame from `scan_table`, or raise InputError if the table has errors."""
    table = scan_table(source, **options)
    raise_table_errors(table.errors)
    return table.frame
