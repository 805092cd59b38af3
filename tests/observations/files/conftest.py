import pytest
from openpyxl import Workbook


@pytest.fixture
def file(tmp_path):
    def write(contents, encoding="utf-8", name="data.csv"):
        (tmp_path / name).write_bytes(contents.encode(encoding))
        return tmp_path / name

    return write


@pytest.fixture
def workbook(tmp_path):
    def write(rows):
        book = Workbook()
        for row in rows:
            book.active.append(row)
        book.save(tmp_path / "data.xlsx")
        return tmp_path / "data.xlsx"

    return write
