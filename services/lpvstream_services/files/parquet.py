"""Parquet files, read by PyArrow. Measurements that were not asked for are not loaded."""

from typing import BinaryIO

from lpvstream._internal.tables import Column
from lpvstream_services.files import limits, names, variables
from lpvstream_services.files.request import Request, Table


def read(stream: BinaryIO, request: Request) -> Table:
    from pyarrow import parquet, types

    file = parquet.ParquetFile(stream)
    header, rows = file.schema_arrow.names, file.metadata.num_rows
    limits.check(len(header), "columns")
    limits.check(rows, "rows")
    asked = set(variables.asked_for(header, request) if names.count_channels(header, request) else header)
    limits.check(8 * rows * min(len(asked), len(request.channels) + 1), "bytes")
    asked |= {f.name for f in file.schema_arrow if not (types.is_floating(f.type) or types.is_nested(f.type))}
    return Table([Column.of(name, file.read([name])[0] if name in asked else ()) for name in header])
