"""Work on the rows' dual variables: sweeps, and interior steps. It may import `rows`."""
