"""The HTTP interfaces, `rest` and `s3`, and what they share. Start at `front`, which every
request passes. Both are ASGI applications, and `connections` serves them with uvicorn.

A route parses its request, calls one service, and formats the answer.
"""
