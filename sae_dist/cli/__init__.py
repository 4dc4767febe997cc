"""The `sae-dist` command."""
