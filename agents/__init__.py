"""The agents, one to a file. `work` joins the store to the science, and `runtime` runs them on Faust."""
