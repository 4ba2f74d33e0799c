"""Results as text."""


def test_the_table_has_every_column(cli):
    text = cli("compare", "Offers-v0", "--set", "draws=3", "--effort", "low").stdout
    for words in ("regret bound", "vs best", "stop date", "training", "decision", "upper bound"):
        assert words in text
    assert "known value   0.6953125" in text
