"""Top pairs in the lepton + jets channel."""
