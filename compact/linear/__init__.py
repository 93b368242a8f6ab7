"""The linear equation for every entry that the state can reach, with no truncation."""
