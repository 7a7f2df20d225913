"""Parts the columns of a source into those of X and those of the random slopes."""

from dataclasses import dataclass, replace

import numpy as np

from ...design.source import Block, Source

Z = "z"  # the role of the first factor's k columns


@dataclass(frozen=True)
class Columns:
    """X gets any intercept as a column, since random effects explain a part of that too.

    The columns of Z are made orthonormal. That changes no model, since their covariance is free.
    """

    intercept: str | None  # its name
    width: int  # the source's columns that belong to X
    origin: np.ndarray
    to_z: np.ndarray  # from [1, slopes]
    starts_at_one: bool  # whether the first column of Z is the constant
    main: str  # the role of the first factor

    @np.errstate(invalid="ignore")  # in rows that are not in use
    def __call__(self, block: Block) -> Block:
        x = block.x + self.origin[:-1] if self.origin.any() else block.x
        y, z = (
            block.y + self.origin[-1],
            np.broadcast_to(self.to_z[0], (len(x), self.to_z.shape[1])),
        )
        if len(self.to_z) > 1:
            z = z + np.einsum("ij,jk->ik", x[:, self.width :], self.to_z[1:])
            y += 0 * z[:, -1]  # a row that lacks a slope's value is missing
        cells = np.empty((len(x), self.width + bool(self.intercept)), order="F")
        cells[:, :1], cells[:, bool(self.intercept) :] = 1.0, x[:, : self.width]
        return replace(block, cells=cells, y=y, further={**block.further, Z: z})

    def rows_of(self, source: Source) -> Source:
        rows = source.prepared(self)
        rows.names = (*filter(None, [self.intercept]), *source.names[: self.width])
        rows.origin = np.zeros(len(rows.names) + 1)
        rows.factors = {self.main: source.factors[self.main], **source.factors}
        return rows
