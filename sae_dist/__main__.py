"""`python -m sae_dist` is the `sae-dist` command."""

from sae_dist.cli.main import main

if __name__ == "__main__":
    main()
