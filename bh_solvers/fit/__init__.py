"""From frames to a fitted model: the set-up, the start, the loop, the memory plan and the verdict."""
