"""What a card application is: its answers, credentials, PIN, problems and cache."""
