"""Every result shows as a table in Jupyter."""

import numpy as np

from tests.datasets import generated

NAME = "<script>alert(1)</script>"


def test_every_result_is_a_table_with_its_warnings_and_names_stay_text(store):
    rows = generated(3000, 3)
    rows[2000:, 1] += 5 * rows[:, 1].std()
    rows[500, 0] = 1e6
    stream = store.stream(NAME, [NAME, "b&c", "d"])
    stream.append(rows)
    baseline = stream.fit_baseline("normal", end=1000)
    results = [
        *(stream.pca(), stream.svd(), stream.describe(), stream.timeline(), stream.reconstruct()),
        *(stream.similar(0, 600), stream.health(), stream.changes(), stream.compare(2000)),
        *(baseline, baseline.score(rows), stream.check("normal"), stream.baselines(), store.streams()),
    ]
    for result in results:
        page = result._repr_html_()
        assert "<table" in page
        assert "<script" not in page
        assert page.count("<tr") < 40
        assert all(f"Warning ({warning.code})" in page for warning in result.warnings)
    assert "A few wild readings of &lt;script&gt;" in stream.pca()._repr_html_()
    assert "None." in store.partitions()._repr_html_()
    assert np.array_equal(stream.reconstruct()[0], np.arange(3000))
