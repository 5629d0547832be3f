"""The Processing provider, its algorithms and the client of the backend process."""
