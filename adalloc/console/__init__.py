"""The web console: pages made on the server, with no script.

`app` lists the routes and the role that each needs. A page is a function from a `Visit` to a
response, and reaches the records only through `ledger.redis.access`, as the API's routes do.
"""
