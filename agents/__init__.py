"""The Faust agents, and the app that the topology makes of them."""
