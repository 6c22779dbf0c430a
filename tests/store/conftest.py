import contextlib

import pytest

from tests.store.cluster import QUICK, Candidate, Node


@pytest.fixture
def stand(etcd):
    """Start etcd. The function that it gives starts a `Candidate`."""
    etcd.start(*QUICK)
    with contextlib.ExitStack() as stack:

        def stand(*arguments, **settings):
            candidate = Candidate(*arguments, **settings)
            stack.callback(candidate.election.resign)
            return candidate

        yield stand


@pytest.fixture
def launch(etcd, tmp_path):
    """Start etcd. The function that it gives starts a `Node`."""
    etcd.start(*QUICK)
    nodes = []

    def launch(*arguments, **options):
        nodes.append(Node(len(nodes) + 1, tmp_path, *arguments, **options))
        return nodes[-1]

    yield launch
    for node in nodes:
        node.kill()
        print(node.name, node.log(), sep="\n")
