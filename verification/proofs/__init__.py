"""From a solver's answer to proved bounds and their witnesses."""
