"""The agent for continuous systems. It measures their scales, and hands them to the usual parts."""
