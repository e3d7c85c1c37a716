"""The `backend` fixture: a test that takes it runs on every back end."""

import pytest


@pytest.fixture(params=["numpy"])
def backend(request):
    """The name to pass as `backend=`."""
    return request.param
