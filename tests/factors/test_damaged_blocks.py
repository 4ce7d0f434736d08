from tests.fuzz.blocks import n_refusals


def test_a_damaged_block_raises_only_corrupt_store():
    """Much damage only changes a value. The store's checksums are what finds that."""
    assert sum(n_refusals(seed) > 0 for seed in range(3000)) > 1500
