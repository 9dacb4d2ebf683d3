"""The sizes past which the command refuses its input."""

MAX_COEFFICIENTS = 250_000_000

# Of a table. Bytes are counted after decompression, and cells as lines times columns.
MAX_BYTES = 1_000_000_000
MAX_CELLS = 50_000_000
MAX_COLUMNS = 100_000
MAX_LINE = 10_000_000
