from examples.offline import sandbox
from tests.examples import walkthrough


def test_its_commands_lead_to_a_private_model_and_a_ledger():
    """long_drill.py follows the same page with Flower's real programs."""
    with sandbox() as box:
        walkthrough.check(*walkthrough.follow(box, real=False))
