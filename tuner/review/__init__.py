"""What a review board asks after a pass: how much room there is, the worst cases, and which gains are better."""
