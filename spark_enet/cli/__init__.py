"""The `spark-enet` command line."""
