"""Sizes past which stochroute refuses before it allocates. Listed in docs/formats.md."""

from stochroute.errors import InputError

GIB = 2**30

MAX_FILE_BYTES = 8 * GIB  # after decompression
MAX_TABLE_BYTES = 2 * GIB  # after decompression; tables are held in memory as text
MAX_TABLE_ROWS = 50_000_000  # of a Parquet file, in which they may take almost no room
MAX_TABLE_CELLS = 500_000_000
MAX_LINKS = 5_000_000
MAX_SAMPLES = 100_000
MAX_HORIZON_S = 48 * 3600
MAX_RUNS = 10_000
MAX_TRIPS = 10_000_000
MAX_PAIRS = 50_000_000  # of a matrix, which holds 20 bytes for each
MAX_STOPS = 500  # of a tour, which holds 1 kB for each pair
MAX_WORKERS = 1024
MAX_SEED = 2**63 - 1


def check_limit(amount: float, limit: float, what: str, remedy: str) -> None:
    """Refuse an `amount` of `what` (a plural noun) that is over `limit`."""
    if amount > limit:
        raise InputError(f"{amount:,.0f} {what} is over the limit of {limit:,.0f}. {remedy}")


def check_count(value: object, name: str, *, least: int = 1, most: int) -> int:
    """The option `name` as a whole number from `least` to `most`."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    count: int = value.__index__()
    if not least <= count <= most:
        raise InputError(f"{name} must be from {least:,} to {most:,}, not {count:,}.")
    return count


def check_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse one allocation of more than half of the machine's memory."""
    if n_bytes < GIB / 4:
        return
    import psutil

    allowed = psutil.virtual_memory().total / 2
    if n_bytes > allowed:
        raise InputError(
            f"{what} would need {n_bytes / GIB:,.1f} GiB, over the limit of half of this "
            f"machine's memory ({allowed / GIB:.1f} GiB). {remedy}"
        )
