"""What an export of a scenario holds, which may take a proof to decide. `exporters` words it."""
