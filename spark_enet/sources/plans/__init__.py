"""Reading a DataFrame's plan into a `Query`, on the driver.

This is a whitelist. Whatever it does not know raises Unreadable, which names the step, and Spark then computes that.
"""
