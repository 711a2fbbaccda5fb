import pytest

from benchmarks import pages


@pytest.fixture
def manual(tmp_path, monkeypatch):
    """The page of a clone that has measured nothing yet."""
    for folder in ("docs", "benchmarks/measured"):
        (tmp_path / folder).mkdir(parents=True)
    for page in pages.PAGES:
        (tmp_path / page).touch()
    tables = (
        f"<!-- {name} -->\n<!-- /{name} -->" for name in ("maps", "records", "worth", "speed")
    )
    (tmp_path / pages.PAGES[0]).write_text("\nProse.\n".join(tables))
    monkeypatch.setattr(pages, "ROOT", tmp_path)
    return tmp_path / pages.PAGES[0]
