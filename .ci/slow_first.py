"""A pytest plugin for CI. The slowest files start first, so that no core is idle at the end."""

SLOW = ("test_surfaces", "test_real_data", "test_on_slurm", "test_tutorial", "test_kills")
SLOW += ("test_recipes", "test_estimator", "test_spoilt", "test_honesty", "test_design_recipes")
SLOW += ("test_reviewers", "test_hypotheses", "test_variants", "test_ledger")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda x: SLOW.index(x.path.stem) if x.path.stem in SLOW else len(SLOW))
