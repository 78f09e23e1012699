"""What everything stands on: files, the environment, settings, the trace, the network and time."""
