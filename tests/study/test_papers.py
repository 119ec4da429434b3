from experiments.papers import comparison, transitions


def test_a_table_of_moreira_is_reproduced_and_its_neighbour_is_told_apart():
    paper = transitions.PAPERS[0]
    rows = paper.compare("3")
    assert comparison.summary(rows)[["figures", "agrees"]].to_numpy().tolist() == [[432, True]]
    mislabelled = comparison.Paper("moreira", 1000, lambda _, **more: paper.rerun("4", **more))
    assert not comparison.summary(mislabelled.compare("3"))["agrees"].any()
