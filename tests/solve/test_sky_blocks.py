import numpy as np
import pytest
from scipy import sparse

from psc_cli.kinds.sky_blocks import NeighbourBlocks
from psc_cli.options import Resources
from psc_cli.running.pool import Pool


@pytest.mark.parametrize("seed", range(3))
def test_blocks_solve_their_matrix(seed):
    rng = np.random.default_rng(seed)
    members = [np.array([0, 3, 4]), np.array([1]), np.array([2])]

    def positive(size):
        root = rng.normal(size=(2, size, size + 1))
        return root @ root.mT

    blocks = NeighbourBlocks(members, [positive(len(own)) for own in members], positive(2), Pool(Resources()))
    matrix = np.zeros((5, 2, 5, 2))
    for own, gram in zip(members, blocks.grams, strict=True):
        matrix[np.ix_(own, range(2), own, range(2))] = np.einsum("fij,fkl->ikjl", gram, blocks.moments)
    matrix = matrix.reshape(10, 10)
    sides = rng.normal(size=(10, 3))
    np.testing.assert_allclose(blocks.applied(sides), matrix @ sides, atol=1e-9)
    np.testing.assert_allclose(blocks.along(sparse.csr_array(sides)), sides.T @ matrix @ sides, atol=1e-9)

    variances = rng.uniform(0.1, 3, 10)
    inverse = np.linalg.inv(matrix + np.diag(1 / variances))
    solve, diagonal = blocks.factorised(variances)
    np.testing.assert_allclose(solve(sides), inverse @ sides, atol=1e-9)
    np.testing.assert_allclose(diagonal, inverse.diagonal(), atol=1e-9)
