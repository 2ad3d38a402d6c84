import shutil
from pathlib import Path

import pytest


@pytest.fixture
def programs(site):
    shutil.copytree(Path(__file__).with_name("programs"), site.work, dirs_exist_ok=True)
