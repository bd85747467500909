"""Tasks for ESRF's workflow engine ewoks. They are in `bh_ewoks.tasks`; see docs/ewoks.md."""
