"""What `stages` needs of a technique's local search, and what else it uses if the search has it."""

from collections.abc import Callable, Collection
from typing import Any, ClassVar, Protocol, TypeVar, runtime_checkable

from fmoplan.delivery.apertures import Apertures
from fmoplan.problem.objective import Objective
from fmoplan.solvers.smooth.demand import Demand
from fmoplan.support.arrays import Floats


class Deliverable(Protocol):
    """A plan, as its search holds it. It is a frozen dataclass."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def fluence(self) -> Floats: ...

    @property
    def dose(self) -> Floats: ...

    @property
    def size(self) -> int:
        """Rises while the plan is still growing."""


P = TypeVar("P", bound=Deliverable)


class Search(Protocol[P]):
    """Every plan that it gives can be delivered."""

    @property
    def margin(self) -> float:
        """How far inside each level to aim, as a share of the dose scale, to allow for the coarseness of its steps."""

    def first(self) -> P: ...

    def improved(self, objective: Objective, point: P) -> P: ...

    def apertures(self, point: P) -> Apertures | None: ...


@runtime_checkable
class MendingSearch(Protocol[P]):
    def mended(self, demands: Collection[Demand], point: P) -> P | None:
        """A plan close by that may meet the demands which this one nearly meets."""


@runtime_checkable
class RegrowingSearch(Protocol[P]):  # type: ignore[misc]  # P is that of the search, which is invariant
    def regrown(self, objective_at: Callable[[P], Objective]) -> P:
        """A slower and better start than growth alone. Each iteration asks for its objective, with the plan so far."""
