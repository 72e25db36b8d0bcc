"""Long runs in independent parts: workers, checkpoints, results and chains."""
