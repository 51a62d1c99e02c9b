"""Running realizations. Apart from `service`, so that a worker loads no broker client, store or dashboard."""
