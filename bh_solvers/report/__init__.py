"""Pictures and summaries. Internal."""
