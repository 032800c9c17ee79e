import pickle

import as_the_paper
import numpy as np
import oracles
import pandas as pd
import pytest
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis as LDA

import jsetclass as jsc

pytestmark = pytest.mark.filterwarnings("ignore:the target of")
X, Y, BLOCKS = jsc.datasets.load_penguins()
X = X.iloc[:, [1, 3]]  # two traits, so that sets cross the branches
SIZE = {"Adelie": "small", "Chinstrap": "small", "Gentoo": "large"}
PATHS = {kind: (species, SIZE[species]) for kind, species in BLOCKS.items()}
LEVELS = np.array([[0, 0, 1, 1, 2, 2], [0, 0, 0, 0, 1, 1]])
TRUTH = Y.factorize(sort=True)[0]
EPS = (0.1, 0.2)


def fitted(blocks=PATHS, eps=EPS, **settings):
    return as_the_paper.Bayes(blocks, eps=eps, inference="auto", **settings).fit(X, Y)


def sets_at(proba, b, eps=EPS):
    return oracles.tree_sets(proba, np.array([*eps, 1]) * b, LEVELS)


@pytest.mark.parametrize(
    "make", [fitted, lambda: as_the_paper.Wrapper(LDA(), PATHS, eps=EPS).fit(X, Y)]
)
def test_b_is_the_largest_that_covers(make):
    clf = make()
    b = clf.choice_.b
    np.testing.assert_allclose(clf.reward_.costs, [0.1 * b, 0.2 * b, b])
    np.testing.assert_array_equal(clf.loo_sets_, sets_at(clf.loo_proba_, b))
    missed = [
        oracles.rates(sets_at(clf.loo_proba_, b * k), TRUTH, LEVELS[0])[2] for k in (1, 1.001)
    ]
    assert missed[0] == pytest.approx(clf.choice_.non_reward)
    assert missed[0] <= 0.05 < missed[1]


def test_one_level_gives_the_results_of_blocks():
    plain = fitted(BLOCKS, 0.5)
    one_level = fitted({kind: (block,) for kind, block in BLOCKS.items()}, (0.5,))
    assert one_level.summary() == plain.summary()
    pd.testing.assert_frame_equal(one_level.predict_table(X), plain.predict_table(X))


@pytest.mark.parametrize("kind", [tuple, list])
def test_beside_a_plain_eps_a_path_is_one_block_and_the_summary_says_so(kind):
    clf = fitted({label: kind(path) for label, path in PATHS.items()}, eps=0.5)
    np.testing.assert_array_equal(clf.loo_sets_, fitted(BLOCKS, 0.5).loo_sets_)
    assert "each path is one block" in clf.summary()


FRAME = pd.DataFrame(PATHS, ["species", "size"]).T


@pytest.mark.parametrize(
    ("blocks", "same", "eps"),
    [
        (FRAME.loc[Y], PATHS, EPS),
        (FRAME.sort_index().to_numpy(), PATHS, EPS),
        (FRAME.sort_index().to_numpy(str), PATHS, 0.5),
        (FRAME[["species"]], BLOCKS, 0.5),
    ],
    ids=["a frame with a line for each row", "objects", "text beside a plain eps", "one column"],
)
def test_paths_may_come_as_a_table(blocks, same, eps, tmp_path):
    clf = fitted(blocks, eps)
    expected = fitted(same, eps)
    for own in (clf, jsc.load(jsc.save(clf, tmp_path)).retune()):
        assert own.summary() == expected.summary()
        assert own.blocks_.tolist() == expected.blocks_.tolist()


def test_the_sweep_gives_what_retuning_would():
    clf = fitted()
    table = clf.sweep(["proportional"], ["observation"], eps=[0.05, (0.3, 0.6)])
    assert set(zip(table["eps"], table["eps_2"], strict=True)) == {(0.05, 0.2), (0.3, 0.6)}
    for line in table.itertuples():
        clf.retune(eps=(line.eps, line.eps_2), criterion=line.criterion)
        assert clf.choice_.b == line.b
        assert clf.choice_.non_reward == pytest.approx(line.cross_fitted)


@pytest.mark.parametrize("guarantee", ["marginal", "per_class"])
def test_guarantees_p_values_missing_values_and_saving(guarantee, tmp_path):
    clf = as_the_paper.Bayes(PATHS, eps=EPS, inference="auto", delta=0.1, guarantee=guarantee)
    clf.fit(X[::2], Y[::2]).calibrate(X[1::2], Y[1::2])
    new = X.copy()
    new.iloc[::4, 0] = np.nan
    sets = clf.predict_set(new)
    np.testing.assert_array_equal(clf.predict_p_values(new) > 0.1, sets)
    proba, b = clf.predict_proba(new), clf.predict_b(new)
    for row, i in np.ndindex(40, 6):
        assert sets[row, i] == sets_at(proba[[row]], b[row, i])[0, i]
    for loaded in (jsc.load(jsc.save(clf, tmp_path)), pickle.loads(pickle.dumps(clf))):
        assert loaded.summary() == clf.summary()
        pd.testing.assert_frame_equal(loaded.predict_table(new), clf.predict_table(new))
        assert loaded.retune().summary() == clf.summary()


def test_a_set_that_fills_a_branch_bears_its_name():
    clf = fitted()
    rows = ["110000", "111100", "000011", "100000", "011000", "111000", "111111", "000000"]
    sets = np.array([[digit == "1" for digit in row] for row in rows])
    assert clf.branch_names(sets).tolist() == ["Adelie", "small", "Gentoo", *[None] * 5]
    table = clf.predict_table(X)
    assert table.columns[-1] == clf.loo_table().columns[-1] == "branch"
    row = np.flatnonzero(table["branch"] == "small")[0]
    assert table["set_size"].iloc[row] == 4
    assert "That is the whole of small." in str(clf.identify(X.iloc[row].to_dict()))
    assert clf.identify(X.iloc[table["set_size"].argmin()].to_dict()).branch is None


@pytest.mark.parametrize(
    ("blocks", "eps", "message"),
    [
        (PATHS | {"Gentoo_male": ("Gentoo", "small")}, EPS, "no tree: the class 'Gentoo_male'"),
        (PATHS | {"Gentoo_male": ("Gentoo",)}, EPS, "the class 'Gentoo_male' has the path"),
        (PATHS | {"Gentoo_male": ("Gentoo", None)}, EPS, "empty for the class 'Gentoo_male'"),
        (pd.concat([FRAME, FRAME.assign(size="one")]), EPS, "two different values"),
        (FRAME.to_numpy().T, EPS, "one value for each of 'Adelie_female'"),
        (BLOCKS, EPS, "eps is for 2 levels"),
        (PATHS, (0.1, -1), "cannot be negative"),
        (PATHS, (), "one for each level"),
    ],
)
def test_what_is_no_tree_is_refused(blocks, eps, message):
    with pytest.raises(ValueError, match=message):
        fitted(blocks, eps)


def test_the_command_line(tmp_path, command):
    birds = X.assign(kind=Y, species=Y.map(BLOCKS), build=Y.map(BLOCKS).map(SIZE))
    birds.to_csv("birds.csv", index=False)

    def run(line):
        return " ".join(command(line).split())

    fit = "fit birds.csv --label kind --paper --inference exact --block"
    assert "(eps = 0.25, 0.5)" in run(f"{fit} species,build --out tree")
    np.testing.assert_array_equal(jsc.load("tree").loo_sets_, fitted(eps=(0.25, 0.5)).loo_sets_)
    page = (tmp_path / "tree" / "report.html").read_text()
    assert "Adelie in small" in page and "level 2 has 2 branches" in page
    assert "branch" in run("predict tree birds.csv")
    assert "(eps = 0.1, 0.2)" in run("tune tree --eps 0.1,0.2")
    assert "eps is for 1 level" in run("tune tree --eps 0.1")
    assert "fixed, Tree" in run("tune tree --costs 0.1,0.2,0.4")
    assert "3 numbers" in run("tune tree --costs 0.1,0.2")
    paths = ",".join(f"{kind}={species}/all" for kind, species in BLOCKS.items())
    assert "level 2 has 1 branch," in run(f"tune tree --blocks {paths}")
    assert "level 2 has 2" in run("tune tree/loo_sets.csv --label true_class --block species,build")
    assert "is no tree" in run(f"{fit} build,species --out upside-down")
