"""The future of the annual production model, for forecasts and closed loops."""

from jaxfish.assessments.production import multi_stock_setup
from jaxfish.assessments.production.settings import ProductionSettings
from jaxfish.assessments.projection import Projection, RefitRequest


class ProductionProjection(Projection[ProductionSettings]):
    """The projection of one pool of biomass. This model can also assess several stocks together."""

    fixed_in_loop = "integrate", "process_years"
    fixed_if_simulated = "first_year", "series", "pool"

    def multi_stock_estimator(self, request: RefitRequest) -> object:
        """Return the estimator that assesses the stocks separately, in a hierarchy or in pools."""
        if request.keys.get("timing"):
            return super().multi_stock_estimator(request)
        return multi_stock_setup.estimator(request)
