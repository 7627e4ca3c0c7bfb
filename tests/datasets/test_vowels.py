"""Which of a Kaldi system's phones are vowels."""

from kaldi_vtln.datasets.vowels import vowel_classes


def test_vowels_are_known_by_name():
    names = dict(enumerate(["SIL", "AH0_B", "AH1", "ix", "ax-h", "Y_E", "a:", "o2"]))
    assert vowel_classes(names, "") == {1: "AH", 2: "AH", 3: "IX", 4: "AX-H"}
    assert vowel_classes(names, "a:,o") == {6: "a:", 7: "o"}
