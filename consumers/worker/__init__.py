"""The query worker, which answers the request topic. A request passes through these modules, in this order:

requests    reads the topic, and commits only past requests that have their replies
worker      runs each request on a thread of its tier
responder   reads its headers, and has `protocol/dispatch.py` answer it
replies     sends the reply, until Kafka confirms it
"""
