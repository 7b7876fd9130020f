"""What the runs are called in the user's own table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ..definition.dataset import Dataset
from ..definition.observations import Failure


@dataclass(frozen=True)
class Numbering:
    """The places of a campaign's runs in a table. The first row below the header is 1, and every row counts.

    Attributes:
        results: For each of the dataset's observations, the places of its rows.
        failures: The place of each of its failures.
        names: By place, the table's own label of a run, if it has a column of those.
    """

    results: Sequence[Sequence[int]]
    failures: Sequence[int] = ()
    names: Mapping[int, str] = field(default_factory=dict)

    @classmethod
    def of(cls, dataset: Dataset) -> "Numbering":
        """Count the experiments as they were observed."""
        failures = [place for place, run in enumerate(dataset.runs, 1) if isinstance(run, Failure)]
        return cls([[place] for place, run in enumerate(dataset.runs, 1) if not isinstance(run, Failure)], failures)

    def name(self, place: int) -> str:
        return self.names.get(place, str(place))
