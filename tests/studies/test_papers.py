from dataclasses import replace

from experiments.papers import comparison, transitions


def test_a_table_of_moreira_is_reproduced_and_its_neighbour_is_told_apart():
    ours = transitions.moreira("3", replicates=1000)
    paper = replace(transitions.PAPERS[0], rerun=lambda *_, **options: ours)
    found = comparison.summary(paper.compare("3"))
    assert found[["figures", "agrees"]].to_numpy().tolist() == [[432, True]]
    assert not comparison.summary(paper.compare("4"))["agrees"].any()
