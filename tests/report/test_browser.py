"""The page as a browser shows it, with no network."""

import pytest

import mortjax as mj
from tests.report.browsing import check_page

pytestmark = pytest.mark.slow

NAMES = ["<script>document.title='run'</script>", "=1+1", "Pensionskassenversichertenbestandsgruppe" * 2]


def test_the_page_is_whole_on_a_desktop_a_phone_and_paper(report, browser, tmp_path):
    data = mj.example_data(ages=(60, 89), years=(1980, 2019), populations=NAMES)
    data.to_dataframe()[["deaths", "exposure"]].to_csv("<img src=x>.csv")
    assert report("<img src=x>.csv", "--model", "lee-carter,cbd", "--draws", 200).exit_code == 0

    page = check_page(browser, tmp_path / "out" / "report.html", images=6 * len(NAMES) + 2)
    assert page.title().startswith("Mortality forecast")
    assert [text.rsplit(", ", 1)[0] for text in page.locator("#answer h3").all_inner_texts()][:2] == NAMES[:2]
    assert "<img src=x>.csv" in page.inner_text("#data")
