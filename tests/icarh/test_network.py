import numpy as np
import pytest

import metabkit as mk
from metabkit.icarh.network import build_network
from metabkit.pathways.collection import Pathway, Pathways

FEATURES = list("abcdefg")
INF = np.inf


def network_of(sets, joint=True):
    return build_network(Pathways.from_sets(sets), FEATURES, joint=joint)


def test_weights_are_inverse_distances_over_the_number_of_neighbours():
    # A chain c - a - b, a pair d - e, and f, which no reaction reaches.
    distances = np.full((6, 6), INF)
    distances[:3, :3] = [[0, 1, 2], [1, 0, 1], [2, 1, 0]]
    distances[3:5, 3:5] = [[0, 4], [4, 0]]
    distances[5, 5] = 0
    network = build_network(
        Pathways((Pathway("P", tuple("cabdef"), distances),)), FEATURES, joint=True
    )
    expected = np.zeros((5, 5))
    expected[:3, :3] = np.array([[0, 1, 1], [1, 0, 0.5], [1, 0.5, 0]]) / 2
    expected[3, 4] = expected[4, 3] = 0.25
    assert network.blocks[0].members.tolist() == [0, 1, 2, 3, 4]
    np.testing.assert_allclose(network.blocks[0].weights, expected)
    assert network.alone == {"P": ["f"]}
    assert "without 1 member" in network.notes[0]


def test_bounds_of_a_set_have_a_closed_form():
    sets = {"four": "abcd", "two": "ef"}
    np.testing.assert_allclose(network_of(sets).lower, [-3, -1])
    np.testing.assert_allclose(network_of(sets).upper, [1, 1])
    np.testing.assert_allclose(network_of(sets, joint=False).lower, [-1.5, -0.5])


def test_unusable_pathways_are_set_aside_with_a_reason():
    apart = Pathway("apart", ("a", "b"), np.array([[0, INF], [INF, 0]]))
    sets = Pathways.from_sets({"kept": "abx", "twin": "ba", "lone": "cy"})
    network = build_network(Pathways((*sets.items, apart)), FEATURES, joint=True)
    assert network.names == ["kept"]
    assert network.dropped == {
        "twin": 'the same measured members as "kept"',
        "lone": "fewer than two of its members are in the study",
        "apart": "no reactions connect its measured members",
    }
    assert '"x", "y"' in network.notes[0]


def test_components_join_pathways_that_share_members():
    network = network_of({"A": "ab", "B": "ef", "C": "bcd"})
    assert [part.pathways.tolist() for part in network.components] == [[0, 2], [1]]
    assert network.mapped.tolist() == [0, 1, 2, 3, 4, 5]


def test_information_is_that_of_the_normal_distribution():
    (component,) = network_of({"A": "abc", "B": "cd"}).components
    point = np.array([0.4, -0.3, 0, 0, 0, 0])

    def covariance(at):
        return np.linalg.inv(component.precision(at[:2])) * np.outer(np.exp(at[2:]), np.exp(at[2:]))

    slopes = [(covariance(point + h) - covariance(point - h)) / 2e-6 for h in 1e-6 * np.eye(6)]
    relative = np.linalg.inv(covariance(point)) @ np.array(slopes)
    expected = np.einsum("aij,bji->ab", relative, relative) / 2
    np.testing.assert_allclose(component.information(point[:2]), expected, atol=1e-7)


def test_a_mapping_is_not_taken_for_pathways():
    with pytest.raises(mk.InputError, match="from_sets"):
        build_network({"A": ["a", "b"]}, FEATURES, joint=True)
