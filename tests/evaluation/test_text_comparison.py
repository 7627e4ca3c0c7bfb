"""What the rules of a language forgive, and what they must not."""

import pytest

from kaldi_vtln.evaluation.text_comparison import TextComparison


@pytest.mark.parametrize(
    ("language", "said", "heard", "errors", "words"),
    [
        ("en", "TWENTY EIGHT DOLLARS", "$28.", 0, 3),
        ("en", "TWENTY EIGHT DOLLARS", "$29", 1, 3),
        ("en", "TWENTY EIGHT DOLLARS", "28", 1, 3),
        ("en-GB", "it cost $1", "it cost one dollar", 0, 3),
        ("eng", "two dollars and five cents", "$2.05", 0, 5),
        ("English", "fifty percent of three point five million", "50% of 3,500,000", 0, 7),
        ("en", "MARCH THIRD NINETEEN TWENTY EIGHT", "March 3rd, 1928", 0, 5),
        ("en", "at five o'clock or three oh five", "At 5 o'clock or 3:05.", 0, 7),
        ("en", "one million", "500", 2, 2),
        # A string of digits is scored digit by digit, however it is grouped.
        ("en", "FOUR ONE TWO TWO SIX EIGHT", "412-268", 0, 6),
        ("en", "FOUR ONE TWO TWO SIX EIGHT", "4, 1, 2, 2, 7, 8", 1, 6),
        ("en", "FOUR ONE TWO TWO SIX EIGHT", "four one two two seven eight", 1, 6),
        ("en", "ZERO OH SEVEN", "007", 0, 3),
        ("en", "SEVENTY ONE", "seven one", 1, 2),
        ("en", "J O H N", "j zero h n", 1, 4),
        ("en", "oh no", "zero no", 1, 2),
        ("en", "RUBOUT G M E F THREE NINE", "Rubout GMEF39", 0, 7),
        ("en", "P I T T S", "P-I-T-T-S.", 0, 5),
        ("en", "G M E F", "GNEF", 1, 4),
        ("en", "C D E", "see", 3, 3),
        ("en", "the USA", "the u s a", 0, 2),
        ("en", "I AM MISTER GREY", "I\u2019m Mr. Gray.", 0, 4),
        ("en", "DONT TOUCH THE DOGS BOWL", "Don't touch the dog's bowl", 0, 5),
        ("en", "I'M HERE", "", 2, 2),
        ("en", "he said 'stop' and I will", "He said stop & I'll", 0, 6),
        ("en", "UM THE UH UMBRELLA", "Hmm, the umbrella", 0, 2),
        ("en", "the cat (a tabby) sat", "the cat a tabby sat", 0, 3),
        ("en", "the cat (laughs) sat", "(upbeat music) the cat sat", 0, 3),
        ("en", "if a < b or c > d", "if d", 4, 6),
        ("de", "um achtundzwanzig Uhr dreißig", "Um 28 Uhr 30", 0, 4),
        ("de", "um acht", "acht", 1, 2),
        ("fr", "l'homme a vingt-huit ans", "l' homme a 28 ans", 0, 5),
        ("fr", "le côté", "le cote", 1, 2),
        ("es", "mil doscientos años", "1.200 años", 0, 3),
        ("es", "veintiún años", "21 años", 0, 2),
        ("it", "tre virgola cinque", "3,5", 0, 3),
        ("nl", "achtentwintig", "28", 0, 1),
        ("pt", "vinte e oito", "28", 0, 3),
        ("ru", "Ёлка и чай", "елка и чаи", 1, 3),
        ("tr", "ILIK İZMİR", "\u0131l\u0131k izmir", 0, 2),
        ("zh", "我有二十八个", "我有28个。", 0, 6),
        ("cmn-script_simplified", "我有二十八个", "我有二十九个", 1, 6),
        ("zh", "百分之五十", "50%", 0, 5),
        ("zh", "三点五和三万", "3.5和3万", 0, 6),
        ("zh", "我要 play some good music 两次", "我要2次", 4, 8),
        ("ja", "二十八です", "28でず", 1, 5),
        ("hi", "दो और बीस किताबें", "२ और 20 किताबें।", 0, 4),
        ("hi", "दिन काम", "दान कम", 2, 2),
        ("ta", "கடல் பல்", "கடல் பால்", 1, 2),
        ("th", "ไม้", "ไม่", 1, 3),
        ("ar", "كَتَبَ الوَلَدُ", "كتب الولد", 0, 2),
        ("ar", "كَتَبَ الوَلَدُ", "كُتُبُ الوَلَدُ", 1, 2),
        ("he", "שָׁלוֹם עוֹלָם", "שלום עולם", 0, 2),
        ("he", "סֵפֶר", "סַפָּר", 1, 1),
        # Marks and joiners within a word neither split it nor make it another.
        ("ml", "അവന\u0d4d\u200d", "അവ\u0d7b", 0, 1),
        ("ml", "അവന\u0d4d", "അവ\u0d7b", 1, 1),
        ("bn", "হঠাত\u09cd\u200d", "হঠা\u09ce", 0, 1),
        ("he", "ג\u05f3רב צה\u05f4ל", "ג'רב צה\"ל", 0, 2),
        ("hy", "ինչո\u055eւ", "ինչու", 0, 1),
        ("ca", "COL·LEGI", "escola", 1, 1),
        ("uz", "o\u02bbzbek", "o'zbek", 0, 1),
        ("vi", "Vie\u0323\u0302t ma\u0301", "việt mà", 1, 2),
    ],
)
def test_what_counts_as_an_error(language, said, heard, errors, words):
    comparison = TextComparison.of([], language)
    assert (comparison.errors(said, heard), len(comparison.words(said))) == (errors, words)


@pytest.mark.parametrize("language", ["bn", "gu", "hi", "kn", "ml", "or", "pa", "ta", "te", "en", "de", "zh"])
def test_no_numeral_stops_a_languages_rules(language):
    numerals = f"0 007 28 1,000 3.5 ५ 1{'0' * 40} {'9' * 30} 1.2.3 ½ $"
    assert TextComparison.of([], language).errors(numerals, f"{numerals} word") == 1


@pytest.mark.parametrize(
    ("transcripts", "rules"),
    [
        (["MARK IS GOING TO SEE THE ELEPHANT", "TWENTY EIGHT DOLLARS"], "English"),
        (["er kommt um acht in die Stadt", "was will er also"], None),
        (["um homem come a sopa"], None),
        (["tôi thích má and you"], None),
        (["we went to the café and you had one of the cakes that she had made there"], "English"),
        ([], None),
    ],
)
def test_with_no_language_only_english_gets_the_rules_of_english(transcripts, rules):
    assert TextComparison.of(transcripts).description()["rules"] == rules


@pytest.mark.parametrize(
    ("said", "heard", "errors"),
    [
        ("किताब दिन", "कातिब दीन", 2),
        ("ไม้", "ไม่", 1),
        ("கொடு பல்", "கெடு பல", 2),
        ("كَتَبَ", "كُتِبَ", 1),
        ("мой", "мои", 1),
        ("안녕하세요", "감사합니다", 5),
    ],
)
def test_the_rules_of_english_leave_words_in_other_scripts_alone(said, heard, errors):
    comparison = TextComparison.of([], "en")
    assert comparison.errors(f"I am {said} twenty eight", f"I'm {heard} 28") == errors


@pytest.mark.parametrize(("normalisation", "errors"), [("full", 0), ("basic", 2), ("none", 4)])
def test_normalisation_can_be_turned_off(normalisation, errors):
    assert TextComparison.of([], "en", normalisation).errors("I AM ten TODAY", "I am 10 today um") == errors


@pytest.mark.parametrize(
    ("said", "heard"), [("मैं@c हूँ", "मैं हूँ"), ("ดี@f", "ดี"), ("ma\u0301@c", "má"), ("(é)coute", "écoute")]
)
def test_a_code_of_chats_beside_a_combining_mark_is_no_word(said, heard):
    assert TextComparison().errors(said, heard) == 0


def test_a_loop_of_digits_is_only_a_wrong_answer():
    assert TextComparison.of([], "en").errors("one cat", "1" + ",000" * 1500) == 2
