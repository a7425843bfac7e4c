"""What a call returns or raises."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Generic

from msgspec import Struct

from abslope.data.answer_rows import answer_row
from abslope.errors import InputError
from abslope.model.results import ModelLabel, Prediction, RefusedRecord

Answer = Prediction | RefusedRecord
if TYPE_CHECKING:
    from typing_extensions import TypeVar

    Each = TypeVar("Each", bound=Answer, default=Prediction)  # Python 3.11 has no defaults of its own
else:
    from typing import TypeVar

    Each = TypeVar("Each")


class Predictions(Struct, Generic[Each], frozen=True):
    """One prediction per record, in order, all from the one model that `model` names.

    It can be indexed, iterated and measured like the list of its predictions.

    Parameters
    ----------
    model : ModelLabel
        The model's version, target and unit, and whether it is synthetic.
    selected_variables : list of str
        The variables that the model selected.
    predictions : list of Prediction
        The answers. Under `on_error="record"`, a bad record has a `RefusedRecord` in its place.
    """

    model: ModelLabel
    selected_variables: list[str]
    predictions: list[Each]

    def __len__(self) -> int:
        return len(self.predictions)

    def __iter__(self) -> Iterator[Each]:
        return iter(self.predictions)

    def __getitem__(self, index: int) -> Each:
        return self.predictions[index]

    def rows(self) -> list[dict[str, Any]]:
        """Return flat rows for a DataFrame. Each carries the model's version and its synthetic mark.

        Returns
        -------
        list of dict
            Per record: the prediction, the interval's ends, each risk and the warnings, or else its
            `error`; and its `id`, if it has one.
        """
        return [_released_row(one, self.model) for one in self]


def _released_row(answer: Answer, model: ModelLabel) -> dict[str, Any]:
    """Keep the keys and the separator that `rows` has always had."""
    row = answer_row(answer, model)
    for title in ("mode", "mc_error", "unused", "evidence", "next"):
        row.pop(title, None)
    if isinstance(answer, Prediction):
        row["warnings"] = "; ".join(answer.warnings)
    return ({} if answer.id is None else {"id": answer.id}) | row


class ServiceError(Exception):
    """A call that failed. Each keyword is also an attribute.

    Parameters
    ----------
    message : str
        The cause, in the service's words if it gave any.
    status : int, optional
        The HTTP status; None if no reply came.
    field : str, optional
        The variable or option at fault.
    record : int, optional
        The record at fault, counted from 0 through the whole input.
    retry_after : float, optional
        The seconds after which the service asked to be called again.
    """

    def __init__(
        self,
        message: str,
        *,
        status: int | None = None,
        field: str | None = None,
        record: int | None = None,
        retry_after: float | None = None,
    ) -> None:
        super().__init__(message)
        self.status = status
        self.field = field
        self.record = record
        self.retry_after = retry_after

    def __str__(self) -> str:
        place = "" if self.record is None else f"record {self.record}: "
        return f"{place}{self.args[0]}"


class InvalidInput(ServiceError, InputError):
    """A refused record or option. It is an InputError, as a local model raises.

    Its parameters are those of `ServiceError`.
    """


class ModelChanged(ServiceError):
    """The service kept switching models between the batches of one input.

    Its parameters are those of `ServiceError`.
    """
