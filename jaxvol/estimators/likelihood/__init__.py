"""Maximum likelihood: what joins the filter to the solver."""
