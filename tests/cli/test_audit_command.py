from tests.faults import never_draw, skip_the_clip, skip_the_projection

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


def test_a_skipped_projection_at_a_site_exits_with_1(run, monkeypatch):
    line = "audit --sites 3 --people 4 --epsilon 1 --delta 1e-6 --t 64 --spread 256 --seed 0"
    text = run(f"{line} --trials 100").words
    assert "Sites 3, people 12, min_cohort 7" in text
    assert "against a site that subtracts its own reports Passed" in text
    skip_the_projection(monkeypatch)
    done = run(f"{line} --trials 300 --json")
    assert (done.status, done.json["spread"], done.json["min_cohort"]) == (1, 256, 7)


def test_the_peak_quantizer_is_audited_only_on_request(run):
    line = "audit --clients 20 --epsilon 8 --delta 1e-6 --parameters 256 --trials 2 --json"
    assert run(line).json["quantizer"] == "round"
    assert run(f"{line} --quantizer auto").json["quantizer"] == "peak"


def test_many_is_audited_and_a_skipped_clip_exits_with_1(run, monkeypatch):
    line = "audit --clients 50 --epsilon 1 --delta 1e-6 --t many --trials 100 --seed 0"
    text = run(line).words
    assert "t many, noise multiplier 4.225, delta 1e-06, for replacing one client" in text
    assert "Passed" in text
    skip_the_clip(monkeypatch)
    done = run(f"{line} --json")
    assert (done.status, done.json["neighbours"]) == (1, "replace")
