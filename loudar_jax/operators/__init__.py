"""Small models of what happened to a recording, fitted while sampling."""
