"""The first release's path to `shred_sim.plants.cylinder`, which its manual told users to import from."""
