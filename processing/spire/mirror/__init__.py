"""The timeline of the mirror mechanism (SMEC), with the housekeeping and pointing that go with it."""
