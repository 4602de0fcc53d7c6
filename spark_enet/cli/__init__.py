"""The `spark-enet` command line. Start reading at main.py."""
