from pathlib import Path

import pytest

REAL_DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def real_data():
    """Public data that is not part of the repository; see CONTRIBUTING.md."""
    if not REAL_DATA.is_dir():
        pytest.skip(f"the real test data is not at {REAL_DATA}")
    return REAL_DATA
