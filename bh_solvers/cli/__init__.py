"""The `bh-ptycho` command, one module per subcommand. Internal."""
