from tests.faults import never_draw

AUDIT = "audit --clients 200 --epsilon 1 --delta 1e-6 --k 2 --t 2 --m 9 --trials 500 --seed 0"


def test_a_pass_prints_the_bound_beside_the_claim(run):
    done = run(f"{AUDIT} --json")
    printed = done.json
    assert (done.status, printed["passed"], printed["confidence"]) == (0, True, 0.95)
    assert printed["epsilon_lower_bound"] < 0.99 < printed["epsilon"] <= 1
    assert (printed["t"], printed["m"], printed["parameters"]) == (2, 9, 18)
    assert "with 95% confidence Claimed epsilon: " in run(AUDIT).words


def test_a_refuted_claim_exits_with_1(run, monkeypatch):
    never_draw(monkeypatch, level=2, k=2)
    done = run(f"{AUDIT} --json")
    assert (done.status, done.json["passed"]) == (1, False)
    assert done.json["epsilon_lower_bound"] > done.json["epsilon"]
    assert "FAILED" in run(AUDIT).out


def test_too_few_trials_are_not_called_a_pass(run):
    text = run(f"{AUDIT} --trials 5").out
    assert "Inconclusive" in text
    assert "Passed" not in text
