"""The result of `calibrate`: a simulation-based calibration of the posterior."""

import dataclasses
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

RANKS = 100  # from 0 to 99, among 99 draws
LEVEL = 0.01  # The probability of a false alarm, over all quantities together.
_FAULTS = (  # by the first two components of the test, and their signs
    ("too high", "too low"),
    ("too wide", "too narrow"),
)


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """The rank of each true value among 99 posterior draws, which is uniform if the posterior is right.

    Attributes:
        ranks: The ranks by data set and quantity, including data sets whose chains did not converge.
        converged: Whether each data set's chains converged.
    """

    title: str
    ranks: "pd.DataFrame"
    converged: "pd.Series"

    @cached_property
    def _components(self) -> np.ndarray:
        """The four components of Neyman's smooth test, by quantity.

        They are independent standard normals if the ranks are uniform.
        """
        basis = np.linalg.qr(np.vander(np.linspace(-1, 1, RANKS), 5, increasing=True))[0][:, 1:]
        basis *= np.sign(basis[-1]) * RANKS**0.5
        return basis[self.ranks.to_numpy()].sum(0) / len(self.ranks) ** 0.5

    @cached_property
    def tests(self) -> "pd.DataFrame":
        """A table by quantity of the `p_value` for uniform ranks and the `coverage` of the 90% interval."""
        import pandas as pd

        half = (self._components**2).sum(1) / 2
        coverage = ((self.ranks >= 5) & (self.ranks < RANKS - 5)).mean()
        return pd.DataFrame({"p_value": np.exp(-half) * (1 + half), "coverage": coverage})

    @property
    def problems(self) -> list[str]:
        """A sentence for each quantity whose ranks are not uniform, worst first, that says how."""
        sentences = []
        for i in np.argsort(p_values := self.tests["p_value"].to_numpy()):
            if p_values[i] < LEVEL / len(p_values):
                # Ranks that pile up at one end raise the second component as much as the first.
                part = int(np.abs(self._components[i, :2] * [2, 1]).argmax())
                sentences.append(
                    f"The ranks of {self.ranks.columns[i]} are not uniform (p = {p_values[i]:.1g}): "
                    f"its posteriors tend to be {_FAULTS[part][int(self._components[i, part] > 0)]}."
                )
        return sentences

    @property
    def calibrated(self) -> bool:
        """Whether the ranks of every quantity are consistent with a uniform distribution."""
        return not self.problems

    def __repr__(self) -> str:
        verdict = "calibrated" if self.calibrated else "NOT CALIBRATED"
        counts = f"{len(self.ranks)} data sets, of which {self.converged.sum()} converged"
        table = self.tests.to_string(max_rows=40, float_format="{:.3g}".format)
        remarks = [f"- {line}" for line in self.problems[:20]]
        return "\n".join([f"{self.title}: {verdict} ({counts})", *remarks, table])
