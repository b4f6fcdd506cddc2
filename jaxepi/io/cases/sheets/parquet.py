"""The cells of a Parquet file, as text."""

import io

from jaxepi.errors import InputError
from jaxepi.io.cases.sheets.archive import too_large
from jaxepi.io.cases.sheets.workbook import cell_text


def read_parquet(data: bytes, name: str, limit: int) -> list[tuple[str, ...]]:
    """The header and the rows. `limit` bounds the unpacked size in bytes."""
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise InputError(
            f"{name}: this is a Parquet file, which needs pyarrow. "
            "Run pip install 'jaxepi[parquet]', or save it as CSV."
        ) from None
    try:
        file = pq.ParquetFile(io.BytesIO(data))
        layout = file.metadata
        stored = sum(layout.row_group(i).total_byte_size for i in range(layout.num_row_groups))
        # As text, a cell takes two bytes at least.
        if max(stored, 2 * layout.num_rows * layout.num_columns) > limit:
            raise too_large(name, limit)
        # A repeated value is stored once, so only decoding shows the true size.
        size = 0
        for batch in file.iter_batches(batch_size=1024):
            if (size := size + batch.nbytes) > limit:
                raise too_large(name, limit)
        frame = file.read().to_pandas()  # which restores an index of dates, and periods
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError) as error:
        raise InputError(
            f"{name}: this is not a readable Parquet file. Fetch it again, or save it as CSV."
        ) from error
    if any(frame.index.names) or frame.index.dtype.kind != "i":
        frame = frame.reset_index(allow_duplicates=True)
    cells = frame.astype(object).where(frame.notna(), None)
    rows = (frame.columns, *cells.itertuples(index=False, name=None))
    return [tuple(map(cell_text, row)) for row in rows]
