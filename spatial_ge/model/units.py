"""Conversion from the model's normalized units to those of the data.

Two factors convert the model to the data's units. Funding f is multiplied by the ratio of the data's funding per
student to the model's. Pupils P are multiplied by the ratio of the data's students to the model's children. The product
of the two factors converts every yearly flow into money, so the accounts add up.
"""

import pandas as pd

from spatial_ge.array_types import Array
from spatial_ge.data.dataset import FUNDING
from spatial_ge.model.core.population import compute_children
from spatial_ge.model.core.pytrees import Parameters
from spatial_ge.model.economy import Economy
from spatial_ge.solvers.tracing import get_array_namespace


def compute_units(
    neighborhoods: pd.DataFrame, population: Array, parameters: Parameters, pupils_per_child: Array
) -> dict[str, Array]:
    """Return the fields `money_unit` and `pupil_unit`, from the dataset's table and its adults, (4, N).

    `money_unit` is the data's funding per student over the model's, which sums over pupils to `funding_share`.
    """
    xp = get_array_namespace(population, parameters)
    students = neighborhoods["students"].to_numpy(float)
    children = compute_children(xp.asarray(population), xp.asarray(parameters.phi)).sum(0)
    funding_per_student = neighborhoods[list(FUNDING)].to_numpy(float).sum(1) / students
    spending = (funding_per_student * pupils_per_child * children).sum()
    return {
        "money_unit": xp.asarray(spending / xp.asarray(parameters.funding_share)),
        "pupil_unit": xp.asarray(students.sum() / children.sum()),
    }


class Units:
    """The value of one model unit of each quantity, in the units of the data.

    Attributes:
        funding: Money per pupil.
        pupils: A count of pupils.
        flow: Money per year.
        entrants: Children who reach college age per year.
        adults: A count of adults. This, `wage` and `rent` require an economy with labels.
    """

    def __init__(self, economy: Economy) -> None:
        self._economy = economy
        self.funding, self.pupils = economy.money_unit, economy.pupil_unit
        self.flow = self.funding * self.pupils
        self.entrants = self.pupils / economy.school_years

    adults = property(lambda self: self._economy.places.scales[0])
    wage = property(lambda self: self._economy.places.scales[1])
    rent = property(lambda self: self._economy.places.scales[2])
