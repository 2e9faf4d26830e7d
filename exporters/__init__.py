"""The formats that we write for other tools."""
