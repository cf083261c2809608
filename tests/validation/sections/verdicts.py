"""How often a user who follows the advice after "not shown" is misled."""

from tests.campaign.test_auto import follow_the_advice
from tests.validation.page import table

HEADING = "## Verdicts"
USERS = 1_000_000


def text():
    rows = []
    for first, share in (
        (100, 0.949),
        (100, 0.95 - 1e-9),
        (59, 0.95 - 1e-9),
        (100, 0.92),
        (100, 0.97),
        (100, 0.99),
    ):
        verdicts, _, counts = follow_the_advice(share, first, users=USERS)
        shares = (f"{100 * (verdicts == word).mean():.2f} %" for word in ("pass", "fail", "not shown"))
        rows.append([f"{100 * share:.1f} %", first, *shares, f"{counts.mean():,.0f}"])
    return f"""Each row is {USERS:,} simulated users with a requirement of 95 % at 95 % confidence. Each runs a campaign, and after "not shown" runs it again with `--cases auto`. Cases pass at random, and the product's own rule judges them. A pass at a true share of 95 % or less is false, and may come 5 % of the time.

{table(["true share", "first campaign", "pass", "fail", "not shown at the cap", "mean cases"], rows)}"""
