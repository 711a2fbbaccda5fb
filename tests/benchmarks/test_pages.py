from concurrent.futures import ThreadPoolExecutor

import pytest

from benchmarks import pages
from benchmarks.cases import CASES


def measured(ours, peers, **worth):
    rows = [
        {"method": "`auto`", "metric": "RMSE", "value": ours, "coverage_90": 0.9},
        {"method": "`linear`", "metric": "RMSE", "value": peers},
    ]
    return {"outcome": "measured", "reason": None, "rows": rows, "worth": worth}


def test_the_manual_shows_what_was_measured_and_has_a_place_for_every_case():
    text = (pages.ROOT / pages.PAGES[0]).read_text("utf-8")
    assert pages.with_tables(text) == text, "run python -m benchmarks.pages"
    shown = [starts for name, starts in pages.ERROR_TABLES.items() if f"<!-- {name} -->" in text]
    assert all(sum(map(name.startswith, shown)) == 1 for name in CASES)


def test_a_result_replaces_only_its_own_row_and_a_failure_leaves_no_old_figure(manual):
    pages.publish("errors", "record-co2", measured(1, 2))
    pages.publish("errors", "record-tide", measured(3, 4))
    pages.publish("errors", "record-ecg", measured(7, 8))
    pages.publish("errors", "record-co2", measured(6, 5))
    pages.publish("errors", "record-ecg", measured(7, 8) | {"outcome": "failed", "reason": "why"})
    text = manual.read_text("utf-8")
    assert "| 6.00 | 90% | **`linear` 5.00** |" in text
    assert "| 3.00 | 90% | `linear` 4.00 |" in text
    assert ("1.00" in text, "7.00" in text, "failed" in text) == (False, False, True)
    assert text.count("\nProse.\n") == 3


def test_runs_side_by_side_lose_no_row(manual):
    names = [name for name in CASES if name.startswith("record-")]
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda name: pages.publish("errors", name, measured(1, 2)), names))
    assert manual.read_text("utf-8").count("`linear` 2.00") == len(names)


def test_each_candidate_has_its_count_of_cases_and_its_greatest_worth(manual):
    pages.publish("errors", "record-co2", measured(1, 2, spectrum=0.3, kriging=0))
    pages.publish("errors", "record-tide", measured(1, 2, spectrum=0.009))
    text = manual.read_text("utf-8")
    assert "| `spectrum` | 2 | 1 | 30.0%, `record-co2` |" in text
    assert "| `kriging` | 1 | 0 | none |" in text


@pytest.mark.parametrize(("peers", "is_bold"), [(31, True), (30.01, False), (29, False)])
def test_a_peer_wins_by_a_higher_psnr(peers, is_bold):
    rows = [row | {"metric": "PSNR, dB"} for row in measured(30, peers)["rows"]]
    assert next(pages.score_cells(rows))[-1].startswith("**") == is_bold
