"""How large a table may be. The command asks before it imports anything heavy."""

from ..errors import InputError

MAX_CELLS = 100_000_000
MAX_ROWS = 1_000_000


def require_room(rows: int, columns: int = 1) -> None:
    """Refuse a sheet that no spreadsheet would open."""
    if rows > MAX_ROWS or rows * columns > MAX_CELLS:
        raise InputError(
            f"The sheet would have {rows:,} rows, and the limit is {min(MAX_ROWS, MAX_CELLS // columns):,}. "
            "Ask for fewer experiments, or fewer samples in each."
        )
