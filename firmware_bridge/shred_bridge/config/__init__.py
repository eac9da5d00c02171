"""The rig file, a TOML file that says how a rig is wired. `loader.load_rig` reads one."""
