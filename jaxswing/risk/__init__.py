"""Greeks, the exercise policy and simulated bounds."""
