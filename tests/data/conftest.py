import csv
import io
import itertools

import openpyxl
import pytest

from abslope.data.cohort import synthetic_cohort
from abslope.data.loading import load_dataset
from abslope.data.writing import cohort_csv


@pytest.fixture(scope="session")
def small_cohort():
    return synthetic_cohort(rows=120, seed=3)


@pytest.fixture
def rows(small_cohort):
    """The small cohort as rows of text, header first."""
    return list(csv.reader(io.StringIO(b"".join(cohort_csv(small_cohort)).decode())))


@pytest.fixture
def write(tmp_path):
    """Save bytes, text or rows to a new file."""
    numbers = itertools.count()

    def save(content, suffix=".csv", encoding="utf-8", **dialect):
        if isinstance(content, list):
            text = io.StringIO()
            csv.writer(text, **dialect).writerows(content)
            content = text.getvalue()
        path = tmp_path / f"table{next(numbers)}{suffix}"
        path.write_bytes(content.encode(encoding) if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def workbook(write):
    """Save sheets, given by name, to a new xlsx file."""

    def save(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, content in sheets.items():
            sheet = book.create_sheet(name)
            for row in content:
                sheet.append(row)
        path = write(b"", ".xlsx")
        book.save(path)
        return path

    return save


@pytest.fixture
def load_columns(write):
    """Load a table of the given columns beside a target `y` and a plain covariate `x`."""

    def load(columns, delimiter=";", **options):
        length = len(next(iter(columns.values())))
        table = {"y": [7 * i % 11 for i in range(length)], "x": [i % 5 + 2 for i in range(length)]} | columns
        content = [list(table), *zip(*table.values(), strict=True)]
        return load_dataset(write(content, delimiter=delimiter), **({"target": "y"} | options))

    return load


@pytest.fixture(scope="session")
def linear_model_file(linear_model, tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "linear.json"
    linear_model.save(path)
    return path
