"""A model's answers to a table, as a stream of CSV or JSON."""

from collections.abc import Iterable, Iterator
from itertools import repeat

import msgspec
import numpy as np

from abslope.data.batches import Batch, Batches
from abslope.data.writing import number_lines, text_cell, text_line
from abslope.model.marginalisation.forecast import Forecast
from abslope.model.model import Model
from abslope.model.options import PredictOptions


class Answers:
    """Writes one answer per row, and counts the rows as it goes."""

    def __init__(self, model: Model, options: PredictOptions) -> None:
        self._model, self._options = model, options
        # A trial also refuses a method that the model lacks, before anything is written.
        self._risk_names = model.forecast(model.reader.read([{}]), options).risk_names
        self.rows = self.unreadable = self.warned = 0
        self.first_error = self.first_warning = ""

    def as_csv(self, batches: Batches) -> Iterator[bytes]:
        risks = [f"risk_below_{name}" for name in self._risk_names]
        titles = ["prediction", "lower", "upper", *risks, "mode", "mc_error"]
        titles += ["model_version", "synthetic", "warnings", "error"]
        yield text_line([*_distinct(batches.kept_titles, titles), *titles]).encode()
        label = f"{self._model.version},{str(self._model.synthetic).lower()}"
        for batch, forecast in self._forecasts(batches):
            columns = (forecast.prediction, forecast.lower, forecast.upper, forecast.risks)
            numbers = np.column_stack([*columns, forecast.mode, forecast.mc_error])
            numbers[list(batch.errors)] = np.nan
            endings = [",\n"] * len(batch.numbers)
            for row, warnings in forecast.warnings.items():
                endings[row] = text_line([" | ".join(warnings), ""])
            for row, reason in batch.errors.items():
                endings[row] = text_line(["", reason])
            kept = [map(text_cell, cells) for cells in batch.kept]
            yield "".join(map(",".join, zip(*kept, number_lines(numbers), repeat(label), endings))).encode()

    def as_json(self, batches: Batches) -> Iterator[bytes]:
        """The document of the HTTP API, with each row's number and kept cells; one row a line."""
        encode = msgspec.json.encode
        head = {"model": self._model.label, "selected_variables": self._model.selected_variables}
        yield encode(head)[:-1] + b',"predictions":['
        separator = b"\n"
        for batch, forecast in self._forecasts(batches):
            lines = []
            for row, prediction in enumerate(forecast.predictions()):
                kept = {
                    title: cells[row] for title, cells in zip(batches.kept_titles, batch.kept, strict=True)
                }
                answer = (
                    {"prediction": None, "error": batch.errors[row]} if row in batch.errors else prediction
                )
                lines.append(
                    encode({"row": batch.numbers[row], "kept": kept})[:-1] + b"," + encode(answer)[1:]
                )
            yield separator + b",\n".join(lines)
            separator = b",\n"
        yield b"\n]}\n"

    def _forecasts(self, batches: Iterable[Batch]) -> Iterator[tuple[Batch, Forecast]]:
        for batch in batches:
            forecast = self._model.forecast(batch.encoded, self._options)
            warned = forecast.warnings.keys() - batch.errors.keys()
            if batch.errors and not self.unreadable:
                row = min(batch.errors)
                self.first_error = f"row {batch.numbers[row]}: {batch.errors[row]}"
            if warned and not self.warned:
                row = min(warned)
                self.first_warning = f"row {batch.numbers[row]}: {forecast.warnings[row][0]}"
            self.rows += len(batch.numbers)
            self.unreadable += len(batch.errors)
            self.warned += len(warned)
            yield batch, forecast


def _distinct(kept: list[str], own: list[str]) -> list[str]:
    """A kept column that is named like one of ours gains a prefix."""
    titles = []
    for title in kept:
        if title in own:
            while title in own or title in kept:
                title = f"input_{title}"
        titles.append(title)
    return titles
