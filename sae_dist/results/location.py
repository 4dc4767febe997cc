"""Where results go."""

from sae_dist.storage.location import Folder, open_folder

__all__ = ["Folder", "open_folder"]
