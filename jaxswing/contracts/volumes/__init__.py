"""What contracts on volumes share: ranges by date, bounds on sums, and their unit."""
