import pytest

import jaxsde


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    file = tmp_path_factory.mktemp("read") / "data"

    def run(content, **options):
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return jaxsde.read(file, **options)

    return run
