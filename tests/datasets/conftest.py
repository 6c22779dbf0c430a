import pytest

from obsta_ryu.datasets import load_topology


@pytest.fixture
def saved(tmp_path):
    def save(content, name="file.txt"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.fixture
def network(saved):
    return lambda content, name="net.txt", **options: load_topology(saved(content, name), **options)
