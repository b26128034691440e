"""The specification that lets a user's own `jaxfish.Model` take the place of a built-in model."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxfish.assessments.spec import ModelSpec, Simulator
from jaxfish.data.checks import Faults
from jaxfish.data.labels import ObservedColumn
from jaxfish.data.stock_data import StockData
from jaxfish.data.tables.table import Table
from jaxfish.errors import InputError
from jaxfish.settings.common import Settings

if TYPE_CHECKING:
    from jaxfish.assessment_problem import AssessmentProblem
    from jaxfish.inference.model import Model

Columns = Mapping[str, np.ndarray]


class UserModelSpec(ModelSpec[Settings, Columns]):
    """The specification of a user's model. Its one stock is its columns of data, which it reads itself."""

    settings = Settings

    def __init__(self, model: "Model") -> None:
        self.model, self.name = model, type(model).__name__

    def read(
        self, settings: Settings, tables: Mapping[str, Table], faults: Faults
    ) -> list[StockData]:
        """Refuse the tables of the built-in models."""
        raise InputError("This model takes only data=....")

    def inputs(
        self, settings: Settings, data: Sequence[StockData], source: str, faults: Faults
    ) -> Sequence[Columns]:
        """Refuse the data of the built-in models."""
        raise InputError("This model takes only data=....")

    def simulator(self) -> Simulator[Columns]:
        """Refuse to write the tables of the built-in models, since the simulated columns are the data."""
        raise InputError("This model takes only data=....")

    def build(
        self, stock: Columns, settings: Settings, block: int | None = None
    ) -> "AssessmentProblem":
        """Return the estimation problem of the model with these columns.

        A column whose name begins with `log_catch` is taken for a catch, and any other for an index.
        """
        from jaxfish.assessment_problem import AssessmentProblem, starts_of
        from jaxfish.inference.problem import YEAR_BLOCK

        starts = starts_of(self.model, stock, settings, block=block or YEAR_BLOCK)
        observed = {
            name: ObservedColumn("catch" if name.startswith("log_catch") else "index")
            for name in self.model.observed
        }
        name, years = settings.stock or "stock", stock["year"].astype(int)
        return AssessmentProblem(name, starts, years, observed=observed)
