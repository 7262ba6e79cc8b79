"""What the plugin says about a model and an integration: verdicts, tables and pictures."""
