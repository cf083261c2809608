"""A table held as columns."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

_MEASURE = r"^\s*(?P<number>[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)\s*(?P<unit>(?:[^\d\s:.,/+-].*)?)$"


@dataclass(frozen=True)
class Table:
    path: Path
    header: list[str]
    columns: list[pa.ChunkedArray]
    lines: np.ndarray

    def measured(self, at: int) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The numbers, NaN where there is none, and the rows of each unit that stands in the cells."""
        if pa.types.is_floating(self.columns[at].type):
            return self.columns[at].to_numpy().astype(float), {}
        parts = pc.extract_regex(self.columns[at].cast(pa.string()), _MEASURE)
        unit = pc.struct_field(parts, "unit")
        rows = {u: pc.equal(unit, u).fill_null(False).to_numpy() for u in unit.unique().to_pylist() if u}
        return pc.struct_field(parts, "number").cast(pa.float64()).to_numpy().copy(), rows

    def cell_unit(self, at: int) -> str | None:
        return next(iter(self.measured(at)[1]), None)
