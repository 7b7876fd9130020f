"""How large a table may be. The command asks before it imports anything heavy."""

from ...errors import InputError

MAX_CELLS = 100_000_000
MAX_ROWS = 1_000_000


def room_for(columns: int) -> int:
    """The most rows of a sheet."""
    return min(MAX_ROWS, MAX_CELLS // max(1, columns))


def require_room(rows: int, columns: int = 1) -> None:
    """Refuse a sheet that no spreadsheet would open."""
    if rows > room_for(columns):
        raise InputError(
            f"The sheet would have {rows:,} rows, and the limit is {room_for(columns):,}. "
            "Ask for fewer experiments, or fewer samples in each."
        )
