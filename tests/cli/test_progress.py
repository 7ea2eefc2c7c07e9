import time

from jaxme.cli import progress
from jaxme.progress import listening, stage


def test_a_long_step_is_shown_while_nothing_finishes_and_a_short_one_is_not(monkeypatch, capsys):
    with listening(progress.show_stage):
        monkeypatch.setattr(progress, "_TICK", 3600)
        with stage("short"):
            pass
        monkeypatch.setattr(progress, "_TICK", 0.01)
        shown = ""
        with stage("long", 4) as advance:
            advance(1)
            for _ in range(1000):
                time.sleep(0.01)
                shown += capsys.readouterr().err
                if shown.count("long:  25%") > 1:
                    break
    assert shown.count("long:  25%") > 1 and "short" not in shown
