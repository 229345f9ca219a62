import pytest

from models import bridge_server
from models.probing import serving


@pytest.fixture(scope="session")
def bridge():
    with serving(bridge_server.__file__) as url:
        yield url
